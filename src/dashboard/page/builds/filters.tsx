import type { RangeName } from '../../history/ranges.js'
import { usePlace } from '../navigation/place.js'
import { type Choice, NamespaceSelect, Select, TextFilter } from '../parts/fields.js'
import { periodNamed, useStartMs } from '../parts/periods.js'
import { useAbout } from '../session/session.js'

const NAMES = ['search', 'user', 'branch', 'commit', 'namespace', 'range'] as const

/** The filters in the URL, as the API takes them. */
export function useBuildFilters(usualPeriod?: RangeName) {
  const { query } = usePlace()
  const { search, user, branch, commit, namespace } = query
  const sinceMs = useStartMs(periodNamed(query.range) ?? usualPeriod)
  const isFiltered = NAMES.some((name) => query[name] !== undefined)
  return { filters: { search, user, branch, commit, namespace, sinceMs }, isFiltered }
}

export function BuildFilters({
  periods,
  usualPeriod,
}: {
  periods: Choice[]
  usualPeriod?: RangeName
}) {
  const { query, refine } = usePlace()
  const { namespaces } = useAbout()
  const field = (name: (typeof NAMES)[number]) => ({
    id: name,
    value: query[name],
    onChange: (value?: string) =>
      value === query[name] || refine({ [name]: value, cursor: undefined }),
  })
  const clear = (): void =>
    refine(Object.fromEntries([...NAMES, 'cursor'].map((name) => [name, undefined])))
  return (
    <search class="fields" aria-label="Filters">
      <TextFilter
        label="Search"
        hint="Id, command, user, host, branch or commit"
        {...field('search')}
      />
      <TextFilter label="User" {...field('user')} />
      <TextFilter label="Branch" {...field('branch')} />
      <TextFilter label="Commit" {...field('commit')} />
      <NamespaceSelect names={namespaces} {...field('namespace')} />
      <Select
        label="Period"
        choices={periods}
        {...field('range')}
        value={periodNamed(query.range) ?? usualPeriod}
      />
      {NAMES.some((name) => query[name] !== undefined) && (
        <button type="button" onClick={clear}>
          Clear
        </button>
      )}
    </search>
  )
}
