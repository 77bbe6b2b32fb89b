/** All that the pages know of who is looking. Only `SessionKeeper` knows how they have signed in. */
import { createContext } from 'preact'
import { useContext } from 'preact/hooks'
import type { Overview } from '../../schemas/overview.js'
import type { Ask } from '../server/api.js'
import type { Asked } from '../server/use-polled.js'

export interface Session {
  /** With the viewer's credential. */
  ask: Ask
  /** What the server says of itself, of the viewer, and of the last 30 days. */
  about: Asked<Overview>
  hasCredential: boolean
  /** Set while the sign-in form stands in for the page, with why the last credential was refused. */
  prompt?: { refusal?: string }
  openPrompt(): void
  closePrompt(): void
  signIn(token: string): void
  signOut(): void
}

export const SessionContext = createContext<Session | undefined>(undefined)

export const useSession = (): Session => useContext(SessionContext) as Session

/** For the pages, which are only shown once the server has answered. */
export const useAbout = (): Overview => useSession().about.answer as Overview
