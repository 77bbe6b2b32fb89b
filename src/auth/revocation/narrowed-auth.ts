import { isDeepStrictEqual } from 'node:util'
import { ANONYMOUS } from '../../config/auth-schema.js'
import type { Draft, DraftIssuer } from '../../config/draft/draft.js'
import { orUndefined } from '../../errors.js'
import { readJwksFile } from '../key-source.js'
import type { ResolvedAuth, ResolvedIssuer, ResolvedLogin } from '../resolved-auth.js'
import { type IsStale, tokensStillListed } from './listed-tokens.js'
import { limitsWith } from './rule-limits.js'

/**
 * The running settings, less what a draft takes away. It adds nothing, since the mistake may be in
 * the very line that was to limit a new grant. What cannot be read takes nothing away.
 */
export function narrowedAuth(running: ResolvedAuth, draft: Draft, isStale: IsStale): ResolvedAuth {
  const { certificates, certificateLimits, job_token_lifetime } = running
  return {
    ...running,
    anonymous: narrowedAnonymous(running.anonymous, draft),
    job_token_lifetime: Math.min(job_token_lifetime, draft.job_token_lifetime ?? Infinity),
    tokens: tokensStillListed(running, draft, isStale),
    oidc: running.oidc.flatMap((issuer) => narrowedIssuer(issuer, draft) ?? []),
    login: running.login && narrowedLogin(running.login, draft),
    certificateLimits: limitsWith(certificates, certificateLimits, draft.certificates, {
      conditionOf: ({ subject }) => subject,
      isStray: ({ subject }) => draft.stray.words.has(subject),
    }),
  }
}

function narrowedAnonymous(
  running: ResolvedAuth['anonymous'],
  { anonymous, hasCredentials, stray }: Draft,
): ResolvedAuth['anonymous'] {
  // Any value but "none" would let an open server take requests from proxies.
  if (running === undefined) {
    return anonymous !== 'read-write' && (anonymous || hasCredentials) ? 'none' : undefined
  }
  const listed = anonymous ?? (stray.words.has('anonymous') ? running : 'none')
  return ANONYMOUS.find((least) => least === running || least === listed)
}

function narrowedIssuer(running: ResolvedIssuer, draft: Draft): ResolvedIssuer | undefined {
  const { stray } = draft
  const isStray = stray.words.has(running.issuer)
  const entries = draft.oidc.filter(
    ({ issuer, name }) => issuer === running.issuer || (!issuer && name === running.name),
  )
  const { jwks_file } = running
  const filedKeys = (jwks_file && orUndefined(() => readJwksFile(jwks_file))) ?? running.filedKeys
  // Where its header is lost, its rules have joined another table.
  if (entries.length === 0) return isStray ? { ...running, filedKeys } : undefined
  const kept = entries.filter((entry) => !replaces(entry, running))
  if (kept.length === 0) return undefined
  const algorithms = running.algorithms.filter((name) =>
    kept.some((entry) => entry.algorithms?.includes(name) ?? true),
  )
  const listed = kept.flatMap(({ rules }) => rules)
  return { ...running, filedKeys, algorithms, limits: claimLimits(running, listed, draft) }
}

function narrowedLogin(running: ResolvedLogin, draft: Draft): ResolvedLogin | undefined {
  const { login, stray } = draft
  if (!login) return stray.words.has(running.issuer) ? running : undefined
  if ((login.issuer ?? running.issuer) !== running.issuer) return undefined
  const token_lifetime = Math.min(running.token_lifetime, login.token_lifetime ?? Infinity)
  return { ...running, token_lifetime, limits: claimLimits(running, login.rules, draft) }
}

function claimLimits(
  { rules, limits }: Pick<ResolvedIssuer, 'rules' | 'limits'>,
  listed: ResolvedIssuer['rules'],
  { stray }: Draft,
): ResolvedIssuer['limits'] {
  return limitsWith(rules, limits, listed, {
    conditionOf: ({ claims }) => claims,
    isStray: ({ claims }) =>
      Object.entries(claims)
        .flatMap(([name, patterns]) => [...name.split('.'), ...patterns])
        .every((text) => stray.includes(text)),
  })
}

/** Whether the entry trusts another audience, or keys from elsewhere, in place of the running ones. */
function replaces(entry: DraftIssuer, running: ResolvedIssuer): boolean {
  if (entry.audience !== undefined && entry.audience !== running.audience) return true
  const { isSound, jwks_file, jwks_url } = entry
  if (!isSound || (jwks_file === running.jwks_file && jwks_url === running.jwks_url)) return false
  if (!jwks_file) return true
  const keys = orUndefined(() => readJwksFile(jwks_file))
  return keys !== undefined && !isDeepStrictEqual(keys, running.filedKeys)
}
