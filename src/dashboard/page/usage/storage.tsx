import type { Held, StorageUsage, UsageQuery } from '../../schemas/usage.js'
import { LookUpLink } from '../look-up/look-up-link.js'
import { Bar } from '../parts/bar.js'
import { Card } from '../parts/card.js'
import { type Column, Table } from '../parts/table.js'
import { Bad, Cut } from '../parts/text.js'
import {
  ALL_OTHERS,
  counted,
  formatCount,
  formatShare,
  formatSize,
  formatTime,
  namespaceLabel,
} from '../parts/words.js'
import { Loaded, Waiting } from '../server/loaded.js'
import { useAnswer } from '../server/use-answer.js'

/** A question may start a new listing of the store, so only one that is under way is watched closely. */
const pauseMsAfter = ({ progress }: StorageUsage): number => (progress === null ? 60_000 : 1000)

const ENTRY_COLUMNS: Column<StorageUsage['largest'][number]>[] = [
  {
    name: 'Key',
    cell: ({ key, namespace }) => <LookUpLink entryKey={key} namespace={namespace} />,
  },
  { name: 'Stored', cell: ({ storedBytes }) => formatSize(storedBytes) },
  { name: 'Uncompressed', cell: ({ sizeBytes }) => formatSize(sizeBytes) },
  { name: 'Kind', holds: 'word', cell: ({ kind }) => kind },
  {
    name: 'Namespace',
    holds: 'text',
    cell: ({ namespace }) => <bdi>{namespaceLabel(namespace)}</bdi>,
  },
  { name: 'Writer', holds: 'text', cell: ({ writer }) => <bdi>{writer}</bdi> },
  { name: 'Written', cell: ({ writtenAt }) => formatTime(writtenAt) },
]

export function Storage({ namespace }: UsageQuery) {
  const asked = useAnswer<StorageUsage>('usage/storage', { namespace }, pauseMsAfter)
  return (
    <Card id="storage" title="Who fills it">
      <Loaded asked={asked}>
        {(usage) => (
          <>
            <Listing {...usage} />
            {usage.totals.entries > 0 && <Lists {...usage} />}
          </>
        )}
      </Loaded>
    </Card>
  )
}

function Listing({ totals, listedMs, progress, failure, isSample, isCut, mayLack }: StorageUsage) {
  return (
    <>
      <p>
        <span class="figure">{formatSize(totals.storedBytes)}</span>{' '}
        <span class="quiet">
          in {counted(totals.entries, 'entry', 'entries')}
          {listedMs === null ? ' so far' : `, as listed on ${formatTime(listedMs)}`}
        </span>
      </p>
      {progress !== null && (
        <Waiting>The store is being listed: {formatShare(progress, 1)}</Waiting>
      )}
      {failure !== null && (
        <p>
          <Bad>The last listing failed: {failure}</Bad>
        </p>
      )}
      {isSample && (
        <Cut>
          These are estimates, from a sample of the bucket. Larger entries may be outside it.
        </Cut>
      )}
      {isCut && <Cut>The listing reached its limit, so entries are lacking.</Cut>}
      {mayLack && (
        <Cut>There were too many namespaces to keep apart, so entries may be lacking.</Cut>
      )}
    </>
  )
}

function Lists({ totals, byNamespace, byWriter, largest }: StorageUsage) {
  return (
    <div class="grid">
      <Shares
        by="Namespace"
        rows={byNamespace}
        totals={totals}
        nameOf={(row) => namespaceLabel(row.namespace)}
      />
      <Shares
        by="Writer"
        rows={byWriter}
        totals={totals}
        nameOf={({ writer }) => writer ?? ALL_OTHERS}
      />
      <div id="largest" class="full stack">
        <h3>Largest entries</h3>
        <Table
          label="Largest entries"
          columns={ENTRY_COLUMNS}
          rows={largest}
          keyOf={({ kind, namespace, key }) => [kind, namespace, key]}
        />
        {totals.entries > largest.length && (
          <Cut>Only the {largest.length} largest are listed.</Cut>
        )}
      </div>
    </div>
  )
}

interface SharesProps<Row> {
  by: string
  rows: Row[]
  totals: Held
  nameOf(row: Row): string
}

function Shares<Row extends Held>({ by, rows, totals, nameOf }: SharesProps<Row>) {
  const name = by.toLowerCase()
  const columns: Column<Row>[] = [
    { name: by, cell: (row) => <bdi>{nameOf(row)}</bdi> },
    { name: 'Stored', cell: ({ storedBytes }) => formatSize(storedBytes) },
    {
      name: 'Share',
      cell: ({ storedBytes }) => (
        <span class="rate">
          {formatShare(storedBytes, totals.storedBytes)}{' '}
          <Bar share={storedBytes / totals.storedBytes} />
        </span>
      ),
    },
    { name: 'Entries', cell: ({ entries }) => formatCount(entries) },
  ]
  return (
    <div id={`by-${name}`} class="half stack">
      <h3>By {name}</h3>
      <Table label={`Stored bytes by ${name}`} columns={columns} rows={rows} keyOf={nameOf} />
    </div>
  )
}
