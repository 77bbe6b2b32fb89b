import type { TargetFigures, TargetsPage } from '../../../builds/schemas/builds.js'
import { timeSaved } from '../builds/build-words.js'
import { usePlace } from '../navigation/place.js'
import { buildPath } from '../navigation/urls.js'
import { Card } from '../parts/card.js'
import { HIT_COLUMNS } from '../parts/hit-columns.js'
import { Pager } from '../parts/pager.js'
import { type Column, Table } from '../parts/table.js'
import { Note } from '../parts/text.js'
import { Loaded } from '../server/loaded.js'
import { useAnswer } from '../server/use-answer.js'
import { keyOfTarget, TARGET_COLUMN, TRANSFER_COLUMNS } from './target-columns.js'

const PAGE_SIZE = 50

const COLUMNS: Column<TargetFigures>[] = [
  TARGET_COLUMN,
  ...HIT_COLUMNS,
  { name: 'Saved', cell: timeSaved },
  ...TRANSFER_COLUMNS,
]

export function Targets({ id }: { id: string }) {
  const { targets: cursor } = usePlace().query
  const asked = useAnswer<TargetsPage>(`${buildPath(id)}/targets`, { cursor, limit: PAGE_SIZE })
  return (
    <Card id="targets" title="By target and mnemonic">
      <Loaded asked={asked}>
        {({ targets }) =>
          targets.length === 0 ? (
            <Note>There are none to list.</Note>
          ) : (
            <Table label="Figures by target" columns={COLUMNS} rows={targets} keyOf={keyOfTarget} />
          )
        }
      </Loaded>
      <Pager of="targets" name="targets" next={asked.answer?.next} />
    </Card>
  )
}
