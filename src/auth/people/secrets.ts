import { randomBytes } from 'node:crypto'

/** A token goes in the Authorization header and a session in a cookie, and neither in the other's place. */
export const PREFIXES = { token: 'aria_user_', session: 'aria_session_' }
export type SecretKind = keyof typeof PREFIXES

export function newSecret(kind: SecretKind): string {
  return PREFIXES[kind] + randomBytes(32).toString('base64url')
}
