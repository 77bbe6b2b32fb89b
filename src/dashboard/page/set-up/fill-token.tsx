import type { NewToken } from '../../../admin/schemas/people.js'
import { Snippet } from '../parts/snippet.js'
import { Note } from '../parts/text.js'
import { useChange } from '../server/use-change.js'
import { useAbout } from '../session/session.js'
import { exportOf } from './snippets.js'

interface Props {
  client: string
  token: string | undefined
  /** The set-up has it. */
  isShown: boolean
  onMade(token: string): void
}

/** Makes a token for the set-up, with all of the person's scopes but admin. */
export function FillToken({ client, token, isShown, onMade }: Props) {
  const scopes = Object.keys(useAbout().viewer.grants).filter((scope) => scope !== 'admin')
  const { change, isBusy, alert } = useChange()
  const make = async (): Promise<void> => {
    const made = await change<NewToken>('tokens', {
      method: 'POST',
      body: { name: client, scopes },
    })
    if (made) onMade(made.token)
  }
  if (scopes.length === 0) return null
  if (token !== undefined) {
    return (
      <>
        <Note>Your new token is shown only until you leave this page.</Note>
        {!isShown && <Snippet id="export" text={exportOf(token)} />}
      </>
    )
  }
  return (
    <div>
      <button id="fill-token" type="button" aria-disabled={isBusy} onClick={make}>
        Fill in a new token
      </button>
      {alert}
    </div>
  )
}
