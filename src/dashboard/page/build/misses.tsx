import { useLayoutEffect, useRef } from 'preact/hooks'
import type { MissesPage } from '../../../builds/schemas/builds.js'
import { usePlace } from '../navigation/place.js'
import { buildPath } from '../navigation/urls.js'
import { Card } from '../parts/card.js'
import { Pager } from '../parts/pager.js'
import { type Column, Table } from '../parts/table.js'
import { Code, Cut, Note } from '../parts/text.js'
import { Loaded } from '../server/loaded.js'
import { useAnswer } from '../server/use-answer.js'
import { CauseText } from './cause.js'
import { TARGET_COLUMN } from './target-columns.js'

const PAGE_SIZE = 50

const COLUMNS: Column<MissesPage['misses'][number]>[] = [
  TARGET_COLUMN,
  {
    name: 'Why',
    holds: 'text',
    cell: ({ causes }) => (
      <ul class="causes">
        {causes.map((cause) => (
          <li key={JSON.stringify(cause)}>
            <CauseText cause={cause} />
          </li>
        ))}
      </ul>
    ),
  },
]

export function Misses({ id }: { id: string }) {
  const { query, refine, step } = usePlace()
  const { target, misses: cursor } = query
  const asked = useAnswer<MissesPage>(`${buildPath(id)}/misses`, {
    target,
    cursor,
    limit: PAGE_SIZE,
  })
  const filterNote = useRef<HTMLDivElement>(null)
  useLayoutEffect(() => filterNote.current?.scrollIntoView({ block: 'center' }), [target, step])
  return (
    <Card id="misses" title="Misses">
      {target !== undefined && (
        <div class="beside" ref={filterNote}>
          <Cut>
            Only the misses of <Code>{target}</Code> are listed.
          </Cut>
          <button type="button" onClick={() => refine({ target: undefined, misses: undefined })}>
            Show all
          </button>
        </div>
      )}
      <Loaded asked={asked}>
        {({ misses }) =>
          misses.length === 0 ? (
            <Note>There are none to list.</Note>
          ) : (
            <Table
              label="Misses and their causes"
              columns={COLUMNS}
              rows={misses}
              keyOf={({ action }) => action}
            />
          )
        }
      </Loaded>
      <Pager of="misses" name="misses" next={asked.answer?.next} />
    </Card>
  )
}
