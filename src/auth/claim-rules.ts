/** From the claims of a verified JWT to an identity. */

import { flattened, PLACEHOLDER } from '../config/claim-names.js'
import { orUndefined } from '../errors.js'
import { matchesPattern, parseNamespace } from '../store/namespace.js'
import { commonGrants } from './common-grants.js'
import { AccessRefused, type Grants, grantsOf, type Identity, vouchedName } from './identity.js'
import type { ResolvedIssuer } from './resolved-auth.js'

type Rule = ResolvedIssuer['rules'][number]
type Claims = Map<string, unknown>

export function identityFor(issuer: ResolvedIssuer, payload: object): Identity {
  const { subject, grants } = matchedRules(issuer, payload)
  return { name: vouchedName(issuer.name, subject), grants }
}

/** `subject` is the matching rule's name, filled in. It throws if the rules give nothing. */
export function matchedRules(
  issuer: Pick<ResolvedIssuer, 'rules' | 'limits'>,
  payload: object,
): { subject: string; grants: Grants } {
  const claims: Claims = new Map(flattened(payload))
  const { rule, grants: held } = firstMatch(issuer.rules, claims)
  const grants = issuer.limits.reduce(
    (left, limit) => commonGrants(left, firstMatch(limit, claims).grants),
    held,
  )
  // An identity without scopes could still trade its token for one that outlasts this rule.
  if (Object.keys(grants).length === 0) throw new AccessRefused('scope', 'a rule denies this token')
  const subject = rule.name.replace(PLACEHOLDER, (_, name) => textsOf(claims.get(name)).join())
  return { subject, grants }
}

function firstMatch(rules: readonly Rule[], claims: Claims): { rule: Rule; grants: Grants } {
  let refusal = "no rule matches the token's claims"
  for (const rule of rules) {
    const isMatch = Object.entries(rule.claims).every(([name, patterns]) =>
      textsOf(claims.get(name)).some((text) => patterns.some((one) => matchesPattern(one, text))),
    )
    if (!isMatch) continue
    const grants = filledGrants(grantsOf(rule), claims)
    if (grants) return { rule, grants }
    refusal = "a claim that the rule's namespaces name is missing, or unfit for a namespace"
  }
  throw new AccessRefused('scope', refusal)
}

/** A claim's value, or each value of a claim that is a list. */
function textsOf(claim: unknown): string[] {
  return [claim]
    .flat()
    .filter((value) => ['string', 'number', 'boolean'].includes(typeof value))
    .map(String)
}

/** Undefined if a claim that they name cannot be part of a namespace. */
function filledGrants(grants: Grants, claims: Claims): Grants | undefined {
  const fill = (pattern: string): string =>
    parseNamespace(pattern.replace(PLACEHOLDER, (_, name) => segmentsIn(claims.get(name))))
  return orUndefined(() =>
    Object.fromEntries(Object.entries(grants).map(([scope, all]) => [scope, all.map(fill)])),
  )
}

/**
 * Whoever names a branch chooses the claim. A `*` would widen the grant, and a gap would move it.
 */
function segmentsIn(claim: unknown): string {
  const [text = ''] = Array.isArray(claim) ? [] : textsOf(claim)
  if (text.includes('*') || text.split('/').includes('')) throw new RangeError('not a namespace')
  return text
}
