import { useState } from 'preact/hooks'
import type { Session } from '../../../admin/schemas/people.js'
import { LOGIN_URL } from '../navigation/urls.js'
import { Page } from '../parts/page.js'
import { Loaded } from '../server/loaded.js'
import { useAnswer } from '../server/use-answer.js'
import { ProviderLink } from '../session/provider-link.js'
import { useAbout } from '../session/session.js'
import { NewTokenCard } from './new-token-card.js'
import { PeopleCard } from './people-card.js'
import { TokensCard } from './tokens-card.js'

export function TokensPage() {
  const { viewer } = useAbout()
  return <Page title="Tokens">{viewer.isAnonymous || !LOGIN_URL ? <NoPerson /> : <Cards />}</Page>
}

function Cards() {
  const { isInSession } = useAbout().viewer
  const asked = useAnswer<Session>('session', {}, 60_000)
  const [version, setVersion] = useState(0)
  const shared = { version, onChange: () => setVersion((count) => count + 1) }
  return (
    <Loaded asked={asked}>
      {({ personId, scopes, managesPeople }) => (
        <div class="page">
          {isInSession && <NewTokenCard scopes={scopes} onMade={shared.onChange} />}
          {personId ? <TokensCard person={personId} {...shared} /> : !managesPeople && <NoPerson />}
          {managesPeople && <PeopleCard ownId={personId} {...shared} />}
          {managesPeople && <TokensCard {...shared} />}
        </div>
      )}
    </Loaded>
  )
}

function NoPerson() {
  return (
    <div id="no-person" class="card">
      <p>
        {LOGIN_URL
          ? 'This page is for people who have signed in, and for admins.'
          : 'Nobody signs in to this server, so its tokens are all in its settings.'}
      </p>
      <ProviderLink />
    </div>
  )
}
