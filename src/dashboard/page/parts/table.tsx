import type { ComponentChildren } from 'preact'

export interface Column<Row> {
  name: string
  cell(row: Row): ComponentChildren
  /** Figures stand at the right, on one line. A `word` stands at the left, and `text` wraps too. */
  holds?: 'word' | 'text'
}

interface Props<Row> {
  label: string
  /** The first names each row. */
  columns: Column<Row>[]
  rows: readonly Row[]
  /** By this, a row keeps its element, and so the focus in it, through a refresh. */
  keyOf(row: Row): unknown
  /** It grows with its rows, where others scroll. */
  isTall?: boolean
}

export function Table<Row>({ label, columns, rows, keyOf, isTall }: Props<Row>) {
  const classOf = ({ holds }: Column<Row>, at: number) => holds ?? (at === 0 ? 'text' : undefined)
  return (
    <Scrolling label={label} isTall={isTall}>
      <table class="figures">
        <thead>
          <tr>
            {columns.map((column, at) => (
              <th key={column.name} scope="col" class={classOf(column, at)}>
                {column.name}
              </th>
            ))}
          </tr>
        </thead>
        <tbody>
          {rows.map((row) => (
            <tr key={JSON.stringify(keyOf(row))}>
              {columns.map((column, at) => {
                const Cell = at === 0 ? 'th' : 'td'
                return (
                  <Cell key={column.name} class={classOf(column, at)}>
                    {column.cell(row)}
                  </Cell>
                )
              })}
            </tr>
          ))}
        </tbody>
      </table>
    </Scrolling>
  )
}

interface ScrollingProps {
  label: string
  isTall?: boolean
  children: ComponentChildren
}

export function Scrolling({ label, isTall, children }: ScrollingProps) {
  return (
    // biome-ignore lint/a11y/noNoninteractiveTabindex: the keyboard must be able to scroll it.
    <section class={isTall ? 'scroll tall' : 'scroll'} tabIndex={0} aria-label={label}>
      {children}
    </section>
  )
}
