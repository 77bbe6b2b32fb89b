/** The [[namespaces]] rules. */
import type { z } from 'zod'
import type { NamespaceRule } from '../store/eviction/policy.js'
import { duration, listOf, sizeOrShare, table, tables } from './fields.js'
import { namespacePattern, oneNamespace } from './names.js'

const MIN_BYTES = 64 * 1024

const rule = table({
  match: namespacePattern,
  fallback: listOf(oneNamespace).optional(),
  max_size: sizeOrShare(MIN_BYTES).optional(),
  ttl: duration(100).optional(),
})

type Rule = z.output<typeof rule>

function hasLimit({ max_size, ttl }: Rule): boolean {
  return max_size !== undefined || ttl !== undefined
}

export const namespaces = tables(rule).superRefine((rules, context) => {
  for (const [at, one] of rules.entries()) {
    const first = rules.findIndex((other) => other.match === one.match && hasLimit(other))
    if (!hasLimit(one) || first === at) continue
    const message = `namespaces[${first}] already limits this pattern. Put both limits in one rule`
    context.addIssue({ code: 'custom', path: [at, 'match'], message })
  }
})

export function bytesOf(size: NonNullable<Rule['max_size']>, cacheBytes: number): number {
  return 'share' in size ? Math.ceil(size.share * cacheBytes) : size.bytes
}

/** The rules that limit anything, in a cache of `cacheBytes`. */
export function limitsOf(rules: readonly Rule[], cacheBytes: number): NamespaceRule[] {
  return rules.filter(hasLimit).map(({ match, max_size: size, ttl }) => ({
    match,
    maxBytes: size && bytesOf(size, cacheBytes),
    ttlMs: ttl,
  }))
}
