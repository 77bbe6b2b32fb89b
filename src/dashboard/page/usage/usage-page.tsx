import { LookUp } from '../look-up/look-up.js'
import { usePlace } from '../navigation/place.js'
import { NamespaceSelect } from '../parts/fields.js'
import { Page } from '../parts/page.js'
import { NeedsScope } from '../session/needs-scope.js'
import { ScopeNote } from '../session/scope-note.js'
import { useAbout } from '../session/session.js'
import { Credentials } from './credentials.js'
import { Storage } from './storage.js'

export function UsagePage() {
  const { viewer, namespaces } = useAbout()
  const { query, refine } = usePlace()
  if (!viewer.isAdmin) return <NeedsScope title="Usage" scope="admin" />
  return (
    <Page title="Usage">
      <search class="fields" aria-label="Filters">
        <NamespaceSelect
          names={namespaces}
          value={query.namespace}
          onChange={(namespace) => refine({ namespace })}
        />
      </search>
      <ScopeNote scopes={['admin']} />
      <Credentials namespace={query.namespace} />
      <Storage namespace={query.namespace} />
      <LookUp />
    </Page>
  )
}
