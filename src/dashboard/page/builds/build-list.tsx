import type { Build, BuildsPage } from '../../../builds/schemas/builds.js'
import { Link } from '../navigation/link.js'
import { usePlace } from '../navigation/place.js'
import { HitBar } from '../parts/hit-columns.js'
import { Pager } from '../parts/pager.js'
import { PERIOD_CHOICES } from '../parts/periods.js'
import { type Column, Table } from '../parts/table.js'
import { Cut, Note } from '../parts/text.js'
import { formatCount, formatTime, hitRate, NO_VALUE, namespaceLabel } from '../parts/words.js'
import { Loaded } from '../server/loaded.js'
import { useAnswer } from '../server/use-answer.js'
import { ScopeNote } from '../session/scope-note.js'
import { buildTitle, timeSaved, timeTaken } from './build-words.js'
import { BuildFilters, useBuildFilters } from './filters.js'
import { OutcomeBadge } from './outcome.js'

const PAGE_SIZE = 25

/** The builds that match the filters, each with a link to `linkTo`. */
export function BuildList({ linkTo }: { linkTo(build: Build): string | undefined }) {
  const { cursor } = usePlace().query
  const { filters, isFiltered } = useBuildFilters()
  const asked = useAnswer<BuildsPage>('builds', { ...filters, cursor, limit: PAGE_SIZE })
  const columns: Column<Build>[] = [
    { name: 'Build', cell: (build) => <Name build={build} to={linkTo(build)} /> },
    ...COLUMNS,
  ]
  return (
    <>
      <BuildFilters periods={[[undefined, 'Any time'], ...PERIOD_CHOICES]} />
      <div id="builds" class="card">
        <Loaded asked={asked}>
          {({ builds }) =>
            builds.length === 0 ? (
              <Nothing isFiltered={isFiltered || cursor !== undefined} />
            ) : (
              <>
                <Table
                  label="Builds"
                  columns={columns}
                  rows={builds}
                  keyOf={({ id }) => id}
                  isTall
                />
                {isFiltered && <Cut>Only builds that match the filters are listed.</Cut>}
              </>
            )
          }
        </Loaded>
        <ScopeNote scopes={['read']} />
        <Pager of="builds" name="cursor" next={asked.answer?.next} />
      </div>
    </>
  )
}

const COLUMNS: Column<Build>[] = [
  {
    name: 'Hit rate',
    cell: (build) => (
      <span class="rate">
        {hitRate(build)} <HitBar {...build} />
      </span>
    ),
  },
  { name: 'Misses', cell: ({ misses }) => formatCount(misses) },
  { name: 'Outcome', holds: 'word', cell: ({ outcome }) => <OutcomeBadge outcome={outcome} /> },
  { name: 'User', holds: 'text', cell: ({ user, host }) => <Pair first={user} second={host} /> },
  {
    name: 'Branch',
    holds: 'text',
    cell: ({ branch, commit }) => <Pair first={branch} second={commit.slice(0, 10)} />,
  },
  {
    name: 'Namespace',
    holds: 'text',
    cell: ({ namespace }) => <bdi>{namespace === null ? NO_VALUE : namespaceLabel(namespace)}</bdi>,
  },
  { name: 'Took', cell: timeTaken },
  { name: 'Saved', cell: timeSaved },
]

function Name({ build, to }: { build: Build; to: string | undefined }) {
  const title = <bdi>{buildTitle(build)}</bdi>
  return (
    <>
      <span class="line">{to ? <Link to={to}>{title}</Link> : title}</span>
      <span class="line quiet">{formatTime(build.startedMs)}</span>
    </>
  )
}

function Pair({ first, second }: { first: string; second: string }) {
  return (
    <>
      <bdi class="line">{first || NO_VALUE}</bdi> <bdi class="line quiet">{second}</bdi>
    </>
  )
}

function Nothing({ isFiltered }: { isFiltered: boolean }) {
  if (isFiltered) return <Note>No build matches these filters.</Note>
  return (
    <Note>
      No build has been recorded yet. Bazel's builds appear once they use this cache over gRPC, and
      those of aria-run once they have an ARIA_CACHE_BUILD_ID or run in a CI job.
    </Note>
  )
}
