import { useState } from 'preact/hooks'
import type { Confirmed, Session } from '../../../admin/schemas/people.js'
import { usePlace } from '../navigation/place.js'
import { LOGIN_URL } from '../navigation/urls.js'
import { Page } from '../parts/page.js'
import { Code, Note } from '../parts/text.js'
import { Loaded } from '../server/loaded.js'
import { useChange } from '../server/use-change.js'
import { usePolled } from '../server/use-polled.js'
import { ProviderLink } from '../session/provider-link.js'
import { askInSession } from './ask-in-session.js'

/** It needs a session and no scope, so it does not wait for the overview. */
export function ConfirmPage() {
  const asked = usePolled<Session>(askInSession, 'session')
  const isNobody = asked.failure?.status === 401 || asked.answer?.personId === null
  return (
    <Page title="Sign in a command line">
      <div id="confirm" class="card narrow">
        {!LOGIN_URL && <p>Nobody signs in to this server. It takes only tokens.</p>}
        {LOGIN_URL && isNobody && <ProviderLink />}
        {LOGIN_URL && !isNobody && (
          <Loaded asked={asked}>{({ name }) => <CodeForm name={name} />}</Loaded>
        )}
      </div>
    </Page>
  )
}

function CodeForm({ name }: { name: string }) {
  const { query } = usePlace()
  const [code = query.code ?? '', setCode] = useState<string>()
  const [confirmed, setConfirmed] = useState<Confirmed>()
  const { change, isBusy, alert } = useChange(askInSession)
  const submit = async (event: Event): Promise<void> => {
    event.preventDefault()
    const done = await change<Confirmed>('login/confirm', { method: 'POST', body: { code } })
    if (done) setConfirmed(done)
  }
  if (confirmed) {
    return (
      <p id="confirmed" role="status">
        <Code>{confirmed.machine}</Code> is now signed in as <bdi>{name}</bdi>. You can close this
        page.
      </p>
    )
  }
  return (
    <form class="page" onSubmit={submit}>
      <p>
        Does <Code>aria-cache login</Code> show this code in your own terminal?
      </p>
      <Note>
        Whoever has started that command gets a token with all the rights of <bdi>{name}</bdi>. If
        somebody has sent you the code or this link, close the page.
      </Note>
      {alert}
      <div class="fields">
        <label class="short">
          Code
          <input
            id="code"
            value={code}
            spellcheck={false}
            autocomplete="off"
            required
            onInput={({ currentTarget }) => setCode(currentTarget.value)}
          />
        </label>
        <button type="submit" class="primary" aria-disabled={isBusy}>
          Confirm
        </button>
      </div>
    </form>
  )
}
