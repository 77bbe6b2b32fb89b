import type { CredentialUsage, UsageQuery } from '../../schemas/usage.js'
import { timeSaved } from '../builds/build-words.js'
import { Card } from '../parts/card.js'
import { HIT_COLUMNS } from '../parts/hit-columns.js'
import { type Column, Table } from '../parts/table.js'
import { Cut, Note } from '../parts/text.js'
import { ALL_OTHERS, COVERAGE, formatSize, formatTime } from '../parts/words.js'
import { Loaded } from '../server/loaded.js'
import { useAnswer } from '../server/use-answer.js'

const COLUMNS: Column<CredentialUsage['credentials'][number]>[] = [
  { name: 'Credential', cell: ({ name }) => <bdi>{name ?? ALL_OTHERS}</bdi> },
  { name: 'Last use', holds: 'word', cell: ({ lastUsedMs }) => formatTime(lastUsedMs) },
  ...HIT_COLUMNS,
  { name: 'Saved', cell: timeSaved },
  { name: 'Downloaded', cell: ({ sentBytes }) => formatSize(sentBytes) },
  { name: 'Uploaded', cell: ({ receivedBytes }) => formatSize(receivedBytes) },
  { name: 'Counted since', cell: ({ firstUsedMs }) => formatTime(firstUsedMs) },
]

export function Credentials({ namespace }: UsageQuery) {
  const asked = useAnswer<CredentialUsage>('usage/credentials', { namespace })
  return (
    <Card id="credentials" title="Who uses the cache">
      <Loaded asked={asked}>
        {({ credentials, coverage, mayLack }) => (
          <>
            {credentials.length === 0 ? (
              <Note>No use is on record{namespace !== undefined && ' in this namespace'}.</Note>
            ) : (
              <Table
                label="Credentials"
                columns={COLUMNS}
                rows={credentials}
                keyOf={({ name }) => name}
              />
            )}
            <Cut>
              {COVERAGE[coverage]}.
              {mayLack &&
                ' There were too many namespaces to keep apart, so some use may be lacking.'}
            </Cut>
          </>
        )}
      </Loaded>
    </Card>
  )
}
