import type { TokensPage } from '../../../admin/schemas/people.js'
import { usePlace } from '../navigation/place.js'
import { Card } from '../parts/card.js'
import { Pager } from '../parts/pager.js'
import { type Column, Table } from '../parts/table.js'
import { Note } from '../parts/text.js'
import { formatTime } from '../parts/words.js'
import { Loaded } from '../server/loaded.js'
import { useAnswer } from '../server/use-answer.js'
import { useChange } from '../server/use-change.js'
import { LAST_USE, type Listing, REFRESH_MS } from './listing.js'

type Token = TokensPage['tokens'][number]

const OWNER: Column<Token> = {
  name: 'Person',
  holds: 'text',
  cell: ({ person }) => <bdi>{person}</bdi>,
}

/** Without `person`, everybody's. */
export function TokensCard({ person, version, onChange }: Listing & { person?: string }) {
  const [id, title] = person ? ['own-tokens', 'Your tokens'] : ['all-tokens', "Everybody's tokens"]
  const cursor = usePlace().query[id]
  const asked = useAnswer<TokensPage>('tokens', { person, cursor }, REFRESH_MS, version)
  const { change, alert } = useChange()
  const revoke = (token: Token) => change(`tokens/${token.id}`, { method: 'DELETE' }).then(onChange)
  const columns: Column<Token>[] = [
    ...(person ? [] : [OWNER]),
    { name: 'Token', holds: 'text', cell: ({ name }) => <bdi>{name}</bdi> },
    {
      name: 'Scopes',
      holds: 'word',
      cell: ({ scopes }) => scopes?.join(', ') ?? "All of its owner's",
    },
    LAST_USE,
    { name: 'Expires', holds: 'word', cell: ({ expiresMs }) => formatTime(expiresMs) },
    {
      name: 'Action',
      cell: (token) => (
        <button type="button" aria-label={`Revoke ${token.name}`} onClick={() => revoke(token)}>
          Revoke
        </button>
      ),
    },
  ]
  return (
    <Card id={id} title={title}>
      {alert}
      <Loaded asked={asked}>
        {({ tokens }) =>
          tokens.length === 0 ? (
            <Note>There are none.</Note>
          ) : (
            <Table label={title} columns={columns} rows={tokens} keyOf={(token) => token.id} />
          )
        }
      </Loaded>
      <Pager of={title.toLowerCase()} name={id} next={asked.answer?.next} />
    </Card>
  )
}
