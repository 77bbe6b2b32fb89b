import type { PeoplePage } from '../../../admin/schemas/people.js'
import { usePlace } from '../navigation/place.js'
import { Card } from '../parts/card.js'
import { Pager } from '../parts/pager.js'
import { type Column, Table } from '../parts/table.js'
import { Bad, Note } from '../parts/text.js'
import { formatTime } from '../parts/words.js'
import { Loaded } from '../server/loaded.js'
import { useAnswer } from '../server/use-answer.js'
import { useChange } from '../server/use-change.js'
import { LAST_USE, type Listing, REFRESH_MS } from './listing.js'

type Person = PeoplePage['people'][number]

export function PeopleCard({ ownId, version, onChange }: Listing & { ownId: string | null }) {
  const cursor = usePlace().query.people
  const asked = useAnswer<PeoplePage>('people', { cursor }, REFRESH_MS, version)
  const { change, alert } = useChange()
  function buttonFor({ id, name, shutOutMs }: Person) {
    const [label, method] = shutOutMs
      ? (['Let in', 'DELETE'] as const)
      : (['Shut out', 'PUT'] as const)
    const act = () => change(`people/${id}/shut-out`, { method }).then(onChange)
    return (
      <button type="button" aria-label={`${label} ${name}`} onClick={act}>
        {label}
      </button>
    )
  }
  const columns: Column<Person>[] = [
    { name: 'Person', cell: ({ name }) => <bdi>{name}</bdi> },
    { name: 'Last sign-in', holds: 'word', cell: ({ signedInMs }) => formatTime(signedInMs) },
    LAST_USE,
    {
      name: 'State',
      holds: 'word',
      cell: ({ shutOutMs }) =>
        shutOutMs ? <Bad>Shut out on {formatTime(shutOutMs)}</Bad> : 'May sign in',
    },
    { name: 'Action', cell: (person) => person.id !== ownId && buttonFor(person) },
  ]
  return (
    <Card id="people" title="People">
      <Note>
        Shutting somebody out ends all their tokens and sessions, and refuses their sign-ins.
      </Note>
      {alert}
      <Loaded asked={asked}>
        {({ people }) =>
          people.length === 0 ? (
            <Note>Nobody has signed in yet.</Note>
          ) : (
            <Table label="List of people" columns={columns} rows={people} keyOf={({ id }) => id} />
          )
        }
      </Loaded>
      <Pager of="people" name="people" next={asked.answer?.next} />
    </Card>
  )
}
