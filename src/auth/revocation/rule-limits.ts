import { isDeepStrictEqual } from 'node:util'

interface RuleKind<Rule> {
  /** What says whom the rule is for. */
  conditionOf(rule: Rule): unknown
  /** Whether the draft seems to have it in a place that was not understood. */
  isStray(rule: Rule): boolean
}

/**
 * Since the first matching rule decides, two lists of rules cannot be merged into one. So a draft's
 * list becomes a limit: a caller gets what the running rules and every limit allow.
 */
export function limitsWith<Rule>(
  running: readonly Rule[],
  limits: Rule[][],
  listed: readonly Rule[],
  { conditionOf, isStray }: RuleKind<Rule>,
): Rule[][] {
  const limit = [...listed]
  // A stray rule goes back before the one that followed it.
  let nextAt = limit.length
  for (const rule of running.toReversed()) {
    const at = limit.findIndex((one) => isDeepStrictEqual(conditionOf(one), conditionOf(rule)))
    if (at !== -1) nextAt = at
    else if (isStray(rule)) limit.splice(nextAt, 0, rule)
  }
  const isKnown = [running, ...limits].some((known) => isDeepStrictEqual(known, limit))
  return isKnown ? limits : [...limits, limit]
}
