/** How full the store is, and how long entries last in it. */
import { Fragment } from 'preact'
import type { Overview } from '../../schemas/overview.js'
import { Bar } from '../parts/bar.js'
import { Card } from '../parts/card.js'
import { Fact, Facts } from '../parts/facts.js'
import { type Column, Table } from '../parts/table.js'
import { Note } from '../parts/text.js'
import { counted, formatCount, formatDuration, formatShare, formatSize } from '../parts/words.js'

export function Fill({ fill, backend }: Overview) {
  const { entries, storedBytes, logicalBytes, maxBytes, highWatermark, lowWatermark } = fill
  const estimated = backend === 'disk' || backend === 'memory' ? '' : 'about '
  return (
    <Card id="fill" title="Fill of the whole store" width="half">
      <Bar class="tall" share={storedBytes / maxBytes}>
        <Mark kind="high" meaning="eviction starts" share={highWatermark} />
        <Mark kind="low" meaning="it stops" share={lowWatermark} />
      </Bar>
      <Facts>
        <Fact name="Entries">{estimated + formatCount(entries)}</Fact>
        <Fact name="Stored">
          {estimated + formatSize(storedBytes)} of {formatSize(maxBytes)}
        </Fact>
        <Fact name="Uncompressed">{estimated + formatSize(logicalBytes)}</Fact>
      </Facts>
    </Card>
  )
}

function Mark({ kind, meaning, share }: { kind: 'high' | 'low'; meaning: string; share: number }) {
  return (
    <span class={`mark ${kind}`} style={{ right: `${100 * (1 - share)}%` }}>
      {formatShare(share, 1)}: {meaning}
    </span>
  )
}

const RULE_COLUMNS: Column<Overview['rules'][number]>[] = [
  { name: 'Namespaces', cell: ({ match }) => <bdi>{match || 'The default namespace'}</bdi> },
  { name: 'Entries', cell: ({ entries }) => formatCount(entries) },
  { name: 'Stored', cell: ({ storedBytes }) => formatSize(storedBytes) },
  {
    name: 'Size limit',
    cell: ({ maxBytes }) => (maxBytes === null ? 'none' : formatSize(maxBytes)),
  },
  {
    name: 'Used',
    cell: ({ storedBytes, maxBytes }) => maxBytes !== null && formatShare(storedBytes, maxBytes),
  },
  { name: 'TTL', cell: ({ ttlMs }) => (ttlMs === null ? 'none' : formatDuration(ttlMs)) },
]

export function Rules({ rules }: Overview) {
  return (
    <Card id="rules" title="Namespace limits">
      <Table
        label="Namespace limits"
        columns={RULE_COLUMNS}
        rows={rules}
        keyOf={({ match }) => match}
      />
    </Card>
  )
}

export function Survival({ survival }: Overview) {
  const total = survival.reduce((sum, { entries }) => sum + entries, 0)
  return (
    <Card id="survival" title="How long entries survive" width="half">
      {total === 0 ? (
        <Note>Nothing in the whole store was evicted in this period.</Note>
      ) : (
        <>
          <Note>
            {counted(total, 'evicted entry', 'evicted entries')} of the whole store, by the time
            since the last use.
          </Note>
          <div class="histogram">
            {survival.map(({ upToMs, entries }) => (
              <Fragment key={upToMs}>
                <span>{upToMs === null ? 'longer' : `up to ${formatDuration(upToMs)}`}</span>
                <Bar share={entries / total} />
                <span>{formatCount(entries)}</span>
              </Fragment>
            ))}
          </div>
        </>
      )}
    </Card>
  )
}
