import { BuildFilters } from '../builds/filters.js'
import { Page } from '../parts/page.js'
import { PERIOD_CHOICES } from '../parts/periods.js'
import { ScopeNote } from '../session/scope-note.js'
import { TrendCard, USUAL_PERIOD } from './trend-card.js'

export function TrendsPage() {
  return (
    <Page title="Hit rate over time">
      <BuildFilters periods={PERIOD_CHOICES} usualPeriod={USUAL_PERIOD} />
      <ScopeNote scopes={['read']} />
      <TrendCard by="branch" />
      <TrendCard by="user" />
    </Page>
  )
}
