/** The few actions of a build that stand out. */
import type { BuildDetails } from '../../../builds/schemas/builds.js'
import { Card } from '../parts/card.js'
import { Table } from '../parts/table.js'
import { Cut, Note } from '../parts/text.js'
import { counted, formatCount, formatDuration } from '../parts/words.js'
import { keyOfTarget, TARGET_COLUMN, TRANSFER_COLUMNS } from './target-columns.js'

interface Props {
  build: BuildDetails
}

/** The server lists no more. */
const MAX_TRANSFERS = 10

export function Slowest({ build: { slowest, misses } }: Props) {
  return (
    <Card id="slowest" title="Slowest actions" width="half">
      {slowest.length === 0 ? (
        <Note>
          {misses === 0 ? 'No action had to run.' : 'No action that missed has reported its time.'}
        </Note>
      ) : (
        <Table<(typeof slowest)[number]>
          label="Slowest actions"
          columns={[TARGET_COLUMN, { name: 'Ran for', cell: ({ ranMs }) => formatDuration(ranMs) }]}
          rows={slowest}
          keyOf={(row) => slowest.indexOf(row)}
        />
      )}
      {slowest.length > 0 && slowest.length < misses && (
        <Cut>
          Only {slowest.length} of the {formatCount(misses)} misses are listed: the slowest whose
          time is known.
        </Cut>
      )}
    </Card>
  )
}

export function LargestTransfers({ build: { largestTransfers: rows } }: Props) {
  const columns = [TARGET_COLUMN, ...TRANSFER_COLUMNS]
  return (
    <Card id="transfers" title="Largest transfers" width="half">
      {rows.length === 0 ? (
        <Note>No target has downloaded or uploaded anything.</Note>
      ) : (
        <Table label="Largest transfers" columns={columns} rows={rows} keyOf={keyOfTarget} />
      )}
      {rows.length >= MAX_TRANSFERS && <Cut>Only the {rows.length} largest are listed.</Cut>}
    </Card>
  )
}

export function Nondeterministic({
  build: { nondeterministic: rows, nondeterministicCount },
}: Props) {
  return (
    <Card id="nondeterministic" title="Non-deterministic actions">
      <Note>
        These gave other outputs than before from the same inputs, so what uses them misses too.
      </Note>
      <Table
        label="Non-deterministic actions"
        columns={[TARGET_COLUMN]}
        rows={rows}
        keyOf={(row) => rows.indexOf(row)}
      />
      {nondeterministicCount > rows.length && (
        <Cut>
          Only {rows.length} of {counted(nondeterministicCount, 'action')} are listed.
        </Cut>
      )}
    </Card>
  )
}
