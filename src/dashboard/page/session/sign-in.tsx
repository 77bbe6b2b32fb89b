import { useLayoutEffect, useRef } from 'preact/hooks'
import { LOGIN_URL } from '../navigation/urls.js'
import { Note } from '../parts/text.js'
import { ProviderLink } from './provider-link.js'
import { useSession } from './session.js'

export function SignIn() {
  const { prompt, about, signIn, closePrompt } = useSession()
  const field = useRef<HTMLInputElement>(null)
  useLayoutEffect(() => field.current?.focus(), [])
  const submit = (event: Event): void => {
    event.preventDefault()
    signIn(field.current?.value.trim() ?? '')
  }
  return (
    <form id="sign-in" class="card narrow" onSubmit={submit}>
      <h1>Sign in</h1>
      <ProviderLink />
      <Note>
        {LOGIN_URL ? 'Or use' : 'Use'} a token with the read or admin scope. It is kept in this tab
        until you close it.
      </Note>
      {prompt?.refusal && (
        <p class="alert" role="alert">
          {prompt.refusal}
        </p>
      )}
      <div class="fields">
        <label class="wide">
          Token
          <input id="token" ref={field} type="password" autocomplete="off" required />
        </label>
        <button type="submit" class={LOGIN_URL ? undefined : 'primary'}>
          Sign in
        </button>
        {about.answer && !about.failure && (
          <button type="button" onClick={closePrompt}>
            Cancel
          </button>
        )}
      </div>
    </form>
  )
}
