import type { Comparison } from '../../../builds/schemas/builds.js'
import { keyOfTarget, TARGET_COLUMN } from '../build/target-columns.js'
import { Card } from '../parts/card.js'
import { type Column, Table } from '../parts/table.js'
import { Bad, Cut, Note } from '../parts/text.js'
import { counted } from '../parts/words.js'
import { SIDES } from './side-by-side.js'

type Row = Comparison['targets'][number]

const COLUMNS: Column<Row>[] = [
  TARGET_COLUMN,
  ...SIDES.map((name, at) => ({ name, cell: (row: Row) => <Lookups {...row} at={at} /> })),
]

export function ChangedTargets({ targets, isCut }: Comparison) {
  return (
    <Card id="changed-targets" title="Targets that missed more often in one">
      {targets.length === 0 ? (
        <Note>Each target missed as often in one build as in the other.</Note>
      ) : (
        <Table label="Targets that differ" columns={COLUMNS} rows={targets} keyOf={keyOfTarget} />
      )}
      {isCut && <Cut>Only the {targets.length} with the largest difference are listed.</Cut>}
    </Card>
  )
}

function Lookups({ at, ...row }: Row & { at: number }) {
  const [hits = 0, misses = 0] = [row.hits[at], row.misses[at]]
  if (hits + misses === 0) return <span class="quiet">not looked up</span>
  return (
    <>
      {hits > 0 && counted(hits, 'hit')}
      {hits > 0 && misses > 0 && ' and '}
      {misses > 0 && <Bad>{counted(misses, 'miss', 'misses')}</Bad>}
    </>
  )
}
