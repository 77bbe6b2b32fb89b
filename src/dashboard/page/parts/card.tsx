import type { ComponentChildren } from 'preact'

interface Props {
  id: string
  title: ComponentChildren
  /** Its share of a row of the grid. */
  width?: 'third' | 'half' | 'two-thirds' | 'full'
  children: ComponentChildren
}

export function Card({ id, title, width = 'full', children }: Props) {
  return (
    <section id={id} class={`card ${width}`}>
      <h2>{title}</h2>
      {children}
    </section>
  )
}

interface TileProps {
  name: string
  figure: string
  children: ComponentChildren
}

/** One large figure, with a line of detail. */
export function Tile({ name, figure, children }: TileProps) {
  return (
    <div class="card tile">
      <h2 class="quiet">{name}</h2>
      <p class="figure">{figure}</p>
      <p class="quiet">{children}</p>
    </div>
  )
}
