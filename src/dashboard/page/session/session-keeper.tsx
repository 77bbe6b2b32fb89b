import type { ComponentChildren } from 'preact'
import { useCallback, useLayoutEffect, useState } from 'preact/hooks'
import type { Overview } from '../../schemas/overview.js'
import { LOGIN_URL } from '../navigation/urls.js'
import { type Ask, Failure, request } from '../server/api.js'
import { usePolled } from '../server/use-polled.js'
import { type Session, SessionContext } from './session.js'

const TOKEN_KEY = 'aria-cache token'
const ABOUT = 'overview?range=30d'
const RECHECK_MS = 60_000
const NOT_A_TOKEN = 'That is not a token: it has a space, or a character outside ASCII.'

interface State {
  token?: string
  prompt?: Session['prompt']
}

/** Holds a token for this tab alone, or else relies on the session's cookie. A link survives signing in. */
export function SessionKeeper({ children }: { children: ComponentChildren }) {
  const [{ token, prompt }, setState] = useState<State>(() => ({
    token: sessionStorage.getItem(TOKEN_KEY) ?? undefined,
  }))
  useLayoutEffect(() => {
    if (token === undefined) sessionStorage.removeItem(TOKEN_KEY)
    else sessionStorage.setItem(TOKEN_KEY, token)
  }, [token])

  /** Once a request has shown that a session has ended, all is asked anew. */
  const [sessionsEnded, setSessionsEnded] = useState(0)
  const ask = useCallback<Ask>(
    async (route, how) => {
      try {
        return await request(route, token ? { authorization: `Bearer ${token}` } : {}, how)
      } catch (error) {
        if (!(error instanceof Failure) || error.status !== 401) throw error
        if (token) setState({ prompt: { refusal: error.message } })
        else if (LOGIN_URL && route !== ABOUT) setSessionsEnded((count) => count + 1)
        throw error
      }
    },
    [token],
  )

  const about = usePolled<Overview>(ask, ABOUT, RECHECK_MS, sessionsEnded)
  const { status, message } = about.failure ?? {}
  const isShutOut = status === 401 || status === 403
  const hasCredential = token !== undefined || about.answer?.viewer.isInSession === true
  const isRefused = token !== undefined || status === 403
  const session: Session = {
    ask,
    about,
    hasCredential,
    prompt: prompt ?? (isShutOut ? { refusal: isRefused ? message : undefined } : undefined),
    openPrompt: () => setState({ token, prompt: {} }),
    closePrompt: () => setState({ token }),
    signIn: (typed) =>
      setState(/^[!-~]+$/.test(typed) ? { token: typed } : { prompt: { refusal: NOT_A_TOKEN } }),
    async signOut() {
      if (token !== undefined) return setState({})
      try {
        await ask('session', { method: 'DELETE' })
        location.reload()
      } catch (error) {
        setState({
          prompt: { refusal: `You may still be signed in. ${(error as Failure).message}` },
        })
      }
    },
  }
  return <SessionContext.Provider value={session}>{children}</SessionContext.Provider>
}
