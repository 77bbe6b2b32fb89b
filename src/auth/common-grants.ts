import { SCOPES, type Scope } from '../config/permissions.js'
import { matchesPattern } from '../store/namespace.js'
import type { Grants } from './identity.js'

/**
 * What `held` and one of `limits` both allow. Of two patterns that only overlap, such as `a*` and
 * `*b`, nothing is left.
 */
export function commonGrants(held: Grants, ...limits: Grants[]): Grants {
  const common: Grants = {}
  for (const scope of SCOPES) {
    const ours = patternsFor(held, scope)
    const theirs = limits.flatMap((limit) => patternsFor(limit, scope))
    const both = [...coveredBy(theirs, ours), ...coveredBy(ours, theirs)]
    if (both.length > 0) common[scope] = [...new Set(both)].sort()
  }
  // Where `write` includes it, it is no scope of its own.
  if (String(common['write-blobs']) === String(common.write)) delete common['write-blobs']
  return common
}

function patternsFor(grants: Grants, scope: Scope): string[] {
  return [...(grants[scope] ?? []), ...((scope === 'write-blobs' && grants.write) || [])]
}

/** Only a `*` can match a `*`, so a pattern that matches another's text matches all that it does. */
function coveredBy(wide: string[], patterns: string[]): string[] {
  return patterns.filter((pattern) => wide.some((one) => matchesPattern(one, pattern)))
}
