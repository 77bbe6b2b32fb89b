import type { ComponentChildren } from 'preact'
import { useCallback, useLayoutEffect, useState } from 'preact/hooks'
import type { Overview } from '../../schemas/overview.js'
import { type Ask, Failure, request } from '../server/api.js'
import { usePolled } from '../server/use-polled.js'
import { type Session, SessionContext } from './session.js'

const TOKEN_KEY = 'aria-cache token'
const RECHECK_MS = 60_000
const NOT_A_TOKEN = 'That is not a token: it has a space, or a character outside ASCII.'

interface State {
  token?: string
  prompt?: Session['prompt']
}

/** Holds the token, for this tab alone. Signing in never changes the URL, so a link survives it. */
export function SessionKeeper({ children }: { children: ComponentChildren }) {
  const [{ token, prompt }, setState] = useState<State>(() => ({
    token: sessionStorage.getItem(TOKEN_KEY) ?? undefined,
  }))
  useLayoutEffect(() => {
    if (token === undefined) sessionStorage.removeItem(TOKEN_KEY)
    else sessionStorage.setItem(TOKEN_KEY, token)
  }, [token])

  const ask = useCallback<Ask>(
    async (route, signal) => {
      if (token === undefined) return request(route, {}, signal)
      try {
        return await request(route, { authorization: `Bearer ${token}` }, signal)
      } catch (error) {
        if (error instanceof Failure && error.status === 401)
          setState({ prompt: { refusal: error.message } })
        throw error
      }
    },
    [token],
  )

  const about = usePolled<Overview>(ask, 'overview?range=30d', RECHECK_MS)
  const { status, message } = about.failure ?? {}
  const isShutOut = status === 401 || status === 403
  const hasCredential = token !== undefined
  const session: Session = {
    ask,
    about,
    hasCredential,
    prompt: prompt ?? (isShutOut ? { refusal: hasCredential ? message : undefined } : undefined),
    openPrompt: () => setState({ token, prompt: {} }),
    closePrompt: () => setState({ token }),
    signIn: (typed) =>
      setState(/^[!-~]+$/.test(typed) ? { token: typed } : { prompt: { refusal: NOT_A_TOKEN } }),
    signOut: () => setState({}),
  }
  return <SessionContext.Provider value={session}>{children}</SessionContext.Provider>
}
