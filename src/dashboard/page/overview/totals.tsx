/** The period's totals: for all, by namespace and by protocol. */
import type { Overview } from '../../schemas/overview.js'
import { Card, Tile } from '../parts/card.js'
import { HIT_COLUMNS } from '../parts/hit-columns.js'
import { type Column, Table } from '../parts/table.js'
import { Cut, Note } from '../parts/text.js'
import {
  counted,
  formatCount,
  formatDuration,
  formatShare,
  formatSize,
  hitRate,
  hitsAndMisses,
  NO_VALUE,
  namespaceLabel,
} from '../parts/words.js'
import { protocolTitle } from './protocols.js'

type Figures = Overview['totals']

const COLUMNS: Column<Figures>[] = [
  ...HIT_COLUMNS,
  { name: 'Saved', cell: timeSaved },
  { name: 'Sent', cell: ({ sentBytes }) => formatSize(sentBytes) },
  { name: 'Received', cell: ({ receivedBytes }) => formatSize(receivedBytes) },
]

export function Headline({ totals, fill, omitted }: Overview) {
  return (
    <>
      <section id="headline" class="tiles full" aria-label="Totals">
        <Tile name="Hit rate" figure={hitRate(totals)}>
          {hitsAndMisses(totals)}
        </Tile>
        <Tile name="Build time saved" figure={timeSaved(totals)}>
          {formatCount(totals.timedHits)} of {counted(totals.hits, 'hit')} had a reported duration
        </Tile>
        <Tile name="Sent" figure={formatSize(totals.sentBytes)}>
          {formatSize(totals.receivedBytes)} received
          {totals.savedBytes > 0 && `, ${formatSize(totals.savedBytes)} saved by chunks`}
        </Tile>
        <Tile name="Full" figure={formatShare(fill.storedBytes, fill.maxBytes)}>
          {formatSize(fill.storedBytes)} of {formatSize(fill.maxBytes)}
        </Tile>
      </section>
      {omitted.mayLackTraffic && (
        <div class="full">
          <Cut>
            There were too many namespaces to keep the quiet ones apart, so these figures may be too
            low.
          </Cut>
        </div>
      )}
    </>
  )
}

export function Breakdowns({ byNamespace, byProtocol }: Overview) {
  return (
    <>
      <Breakdown
        by="Namespace"
        rows={byNamespace}
        nameOf={({ namespace }) => namespaceLabel(namespace)}
      />
      <Breakdown
        by="Protocol"
        rows={byProtocol}
        nameOf={({ protocol }) => protocolTitle(protocol)}
      />
    </>
  )
}

function Breakdown<Row extends Figures>({
  by,
  rows,
  nameOf,
}: {
  by: string
  rows: Row[]
  nameOf(row: Row): string
}) {
  const name = by.toLowerCase()
  const columns: Column<Row>[] = [{ name: by, cell: (row) => <bdi>{nameOf(row)}</bdi> }, ...COLUMNS]
  return (
    <Card id={`by-${name}`} title={`By ${name}`} width="half">
      {rows.length === 0 ? (
        <Note>No request in this period matches the filters.</Note>
      ) : (
        <Table label={`Figures by ${name}`} columns={columns} rows={rows} keyOf={nameOf} />
      )}
    </Card>
  )
}

function timeSaved({ savedMs, timedHits }: Figures): string {
  return timedHits > 0 ? formatDuration(savedMs) : NO_VALUE
}
