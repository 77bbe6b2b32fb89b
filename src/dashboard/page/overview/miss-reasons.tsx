import { Card } from '../parts/card.js'
import { type Column, Table } from '../parts/table.js'
import { Cut, Note } from '../parts/text.js'
import { formatCount } from '../parts/words.js'
import type { Filtered } from './findings.js'

const COLUMNS: Column<Filtered['missReasons'][number]>[] = [
  { name: 'Reason', cell: ({ reason }) => <bdi>{reason ?? '(all rarer reasons)'}</bdi> },
  { name: 'Times', cell: ({ count }) => formatCount(count) },
]

export function MissReasons({ missReasons, omitted, filters }: Filtered) {
  return (
    <Card id="miss-reasons" title="Why commands missed" width="third">
      {missReasons.length === 0 ? (
        <Note>
          aria-cache run reports here why its commands missed. No report matches these filters.
        </Note>
      ) : (
        <Table
          label="Reasons for misses"
          columns={COLUMNS}
          rows={missReasons}
          keyOf={({ reason }) => reason}
        />
      )}
      {omitted.mayLackReasons && <Cut>Rare reasons were not kept, so some may be lacking.</Cut>}
      {filters.protocol && <Cut>The protocol filter does not apply here.</Cut>}
    </Card>
  )
}
