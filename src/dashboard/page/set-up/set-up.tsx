import { useState } from 'preact/hooks'
import { SERVER_URL } from '../navigation/urls.js'
import { type Choice, Select } from '../parts/fields.js'
import { Snippet } from '../parts/snippet.js'
import { Note } from '../parts/text.js'
import { useAbout } from '../session/session.js'
import { FillToken } from './fill-token.js'
import { caveat, likelyNamespace, may } from './fit.js'
import { grpcUrlOf } from './grpc-url.js'
import { setUpsFor } from './snippets.js'

/** The card with a set-up for each client. */
export function SetUp({ isOpen }: { isOpen?: boolean }) {
  const about = useAbout()
  const { viewer } = about
  const [client = 'Bazel', setClient] = useState<string>()
  const [typed = likelyNamespace(about), setTyped] = useState<string>()
  const [token, setToken] = useState<string>()
  const namespace =
    typed.trim() === '(default)' ? '' : typed.trim().split('/').filter(Boolean).join('/')
  const mayRead = may(viewer.grants, 'read', namespace)
  const setUps = setUpsFor({
    url: SERVER_URL,
    grpcUrl: grpcUrlOf(about),
    namespace,
    needsToken: !(viewer.isAnonymous && mayRead),
    token,
    isReadOnly: mayRead && !may(viewer.grants, 'write', namespace),
  })
  const { advice, text = '' } = setUps.get(client) ?? {}
  const clients = [...setUps.keys()].map((name): Choice => [name, name])
  return (
    <details id="set-up" class="card" open={isOpen}>
      <summary>
        <h2>Set up a client</h2>
      </summary>
      <div class="fields">
        <Select id="client" label="Client" choices={clients} value={client} onChange={setClient} />
        <label>
          For the namespace
          <input
            id="set-up-namespace"
            value={typed}
            placeholder="(default)"
            spellcheck={false}
            autocomplete="off"
            onInput={({ currentTarget }) => setTyped(currentTarget.value)}
          />
        </label>
      </div>
      <Note>
        {caveat(viewer, namespace)} {advice}
      </Note>
      {viewer.isInSession && (
        <FillToken
          client={client}
          token={token}
          isShown={token !== undefined && text.includes(token)}
          onMade={setToken}
        />
      )}
      <Snippet key={text} id="snippet" text={text} />
    </details>
  )
}
