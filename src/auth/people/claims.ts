/** From what a provider says of a person to their name and rights. */
import { matchedRules } from '../claim-rules.js'
import { AccessRefused, type Identity, vouchedName } from '../identity.js'
import type { ResolvedLogin } from '../resolved-auth.js'

export type Claims = Record<string, unknown>

/** They describe one sign-in, and not the person. */
const PASSING =
  /^(?:aud|azp|exp|iat|nbf|jti|nonce|sid|session_state|auth_time|[acs]t?_hash|aio|rh|uti)$/
/** It cannot be taken for the name of a CI job, or for a writer that came by way of another server. */
const PLAIN_EMAIL = /^[^\s:@\p{C}]{1,64}@[^\s:@\p{C}]{1,60}$/u

/** The claims to keep, from sources in rising order of precedence. Each must verify its own email. */
export function lastingClaims(...sources: Claims[]): Claims {
  const entries = sources.flatMap((source) => {
    const isVerified = typeof source.email === 'string' && `${source.email_verified}` === 'true'
    return Object.entries(source).filter(
      ([name]) => !PASSING.test(name) && (isVerified || !/^email(?:_verified)?$/.test(name)),
    )
  })
  return Object.fromEntries(entries)
}

/** Throws AccessRefused unless the rules give the person something. */
export function identityOfPerson(login: ResolvedLogin, claims: Claims): Identity {
  // Entra leaves out a long list of groups, and says so. A rule that names it may be one that denies.
  const { _claim_names: elsewhere } = claims
  const withheld = Object.keys(elsewhere ?? {}).filter((name) => !(name in claims))
  const stopAt = login.rules.findIndex((rule) => withheld.some((name) => name in rule.claims))
  const rules = stopAt === -1 ? login.rules : login.rules.slice(0, stopAt)
  try {
    const { subject, grants } = matchedRules({ rules, limits: login.limits }, claims)
    return { name: nameOf(claims, subject), grants }
  } catch (error) {
    if (!(error instanceof AccessRefused)) throw error
    const why = stopAt === -1 ? '' : `, since the provider has left out ${withheld.join(', ')}`
    throw new AccessRefused('scope', `no rule of this cache gives ${nameOf(claims)} access${why}`)
  }
}

/** Only a verified email stands alone, so that nobody can choose a name that looks like another's. */
export function nameOf({ email, preferred_username: login, sub }: Claims, chosen = ''): string {
  const subject = chosen || String(email ?? login ?? sub)
  return subject === email && PLAIN_EMAIL.test(subject) ? subject : vouchedName('login', subject)
}
