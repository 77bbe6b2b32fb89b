import { useState } from 'preact/hooks'
import type { NewToken } from '../../../admin/schemas/people.js'
import { SERVER_URL } from '../navigation/urls.js'
import { Card } from '../parts/card.js'
import { Snippet } from '../parts/snippet.js'
import { Code, Note } from '../parts/text.js'
import { formatTime } from '../parts/words.js'
import { useChange } from '../server/use-change.js'

export function NewTokenCard({ scopes, onMade }: { scopes: string[]; onMade(): void }) {
  const [made, setMade] = useState<NewToken>()
  const { change, isBusy, alert } = useChange()
  const submit = async (event: Event): Promise<void> => {
    event.preventDefault()
    const fields = new FormData(event.currentTarget as HTMLFormElement)
    const body = { name: fields.get('name'), scopes: fields.getAll('scope') }
    const token = await change<NewToken>('tokens', { method: 'POST', body })
    if (!token) return
    setMade(token)
    onMade()
  }
  return (
    <Card id="new-token" title="Make a token">
      <Note>
        For Bazel and aria-cache's own commands, run <Code>aria-cache login {SERVER_URL}</Code>{' '}
        instead.
      </Note>
      <form class="fields" onSubmit={submit}>
        <label class="wide">
          What it is for
          <input id="token-name" name="name" maxLength={100} autocomplete="off" required />
        </label>
        {scopes.map((scope) => (
          <label key={scope} class="choice">
            <input
              type="checkbox"
              name="scope"
              value={scope}
              defaultChecked={scope === scopes[0]}
            />
            {scope}
          </label>
        ))}
        <button type="submit" class="primary" aria-disabled={isBusy}>
          Make
        </button>
      </form>
      {alert}
      {made && (
        <>
          <Note>It is shown only this once, and expires on {formatTime(made.expiresMs)}.</Note>
          <Snippet key={made.id} id="made-token" text={made.token} />
        </>
      )}
    </Card>
  )
}
