import { useRef } from 'preact/hooks'
import type { Overview } from '../../schemas/overview.js'
import { LookUp } from '../look-up/look-up.js'
import { usePlace } from '../navigation/place.js'
import { type Choice, NamespaceSelect, Select } from '../parts/fields.js'
import { Page } from '../parts/page.js'
import { PERIOD_CHOICES, periodNamed } from '../parts/periods.js'
import { Cut, Note } from '../parts/text.js'
import { COVERAGE, counted } from '../parts/words.js'
import { Loaded } from '../server/loaded.js'
import { useAnswer } from '../server/use-answer.js'
import { ScopeNote } from '../session/scope-note.js'
import { useAbout } from '../session/session.js'
import { SetUp } from '../set-up/set-up.js'
import { Fill, Rules, Survival } from './capacity.js'
import { Charts } from './charts.js'
import { Conflicts, VerifyFailures } from './findings.js'
import { MissReasons } from './miss-reasons.js'
import { protocolChoices } from './protocols.js'
import { Breakdowns, Headline } from './totals.js'
import { Upstream } from './upstream.js'

export function OverviewPage() {
  const { query, refine } = usePlace()
  const protocols: Choice[] = [[undefined, 'All'], ...protocolChoices()]
  const filters = {
    range: periodNamed(query.range) ?? '1h',
    namespace: query.namespace,
    protocol: protocols.find(([label]) => label === query.protocol)?.[0],
  }
  const asked = useAnswer<Overview>('overview', filters)
  // What no filter changes stays in place while new figures load.
  const latest = useRef(useAbout())
  latest.current = asked.answer ?? latest.current
  const { coverage, namespaces, omitted, fill } = latest.current
  const isEmpty = fill.entries === 0
  return (
    <Page
      title="Overview"
      badge={
        <p id="coverage" class="badge">
          {COVERAGE[coverage]}
        </p>
      }
    >
      {isEmpty && (
        <div id="welcome" class="stack">
          <h2>The cache is empty</h2>
          <Note>Point a build at it.</Note>
          <SetUp isOpen />
        </div>
      )}
      <search class="fields" aria-label="Filters">
        <Select
          id="range"
          label="Period"
          choices={PERIOD_CHOICES}
          value={filters.range}
          onChange={(range) => refine({ range })}
        />
        <NamespaceSelect
          names={namespaces}
          value={filters.namespace}
          onChange={(namespace) => refine({ namespace })}
        />
        <Select
          id="protocol"
          label="Protocol"
          choices={protocols}
          value={filters.protocol}
          onChange={(protocol) => refine({ protocol })}
        />
        {omitted.namespaces > 0 && (
          <Cut>The filter lacks {counted(omitted.namespaces, 'quiet namespace')}.</Cut>
        )}
      </search>
      <ScopeNote scopes={['read', 'admin']} />
      <Loaded asked={asked}>
        {(overview) => (
          <div class="grid">
            <Headline {...overview} />
            <Charts {...overview} />
            <Breakdowns {...overview} />
            <Fill {...overview} />
            <Survival {...overview} />
            {overview.upstream && <Upstream {...overview.upstream} />}
            {overview.rules.length > 0 && <Rules {...overview} />}
            <Conflicts {...overview} filters={filters} />
            <VerifyFailures {...overview} filters={filters} />
            <MissReasons {...overview} filters={filters} />
          </div>
        )}
      </Loaded>
      <LookUp />
      {!isEmpty && <SetUp />}
    </Page>
  )
}
