/** What each credential has done since its first use, as a bounded list. */
import { z } from 'zod'
import { addedUp } from './numbers.js'

/** The most recently used. Others are added up by credential, and beyond that all together. */
const [MAX_WITH_NAMESPACE, MAX_WITHOUT] = [1500, 1000]

/** Null stands for many that were folded. */
export const credentialUse = z.object({
  name: z.string().nullable(),
  namespace: z.string().nullable(),
  /** In the order of `FIGURE_NAMES`. */
  numbers: z.array(z.number()),
  firstMs: z.number(),
  lastMs: z.number(),
})

export type CredentialUse = z.output<typeof credentialUse>

/** Adds up those with the same name and namespace, and puts the most recently used first. */
export function groupedUses(uses: readonly CredentialUse[]): CredentialUse[] {
  const sums = new Map<string, CredentialUse>()
  for (const use of uses) {
    // No name or namespace holds a control character.
    const id = `${use.name ?? '\x01'}\0${use.namespace ?? '\x01'}`
    const known = sums.get(id)
    sums.set(id, known ? sumOf(known, use) : use)
  }
  return [...sums.values()].sort((a, b) => b.lastMs - a.lastMs)
}

/** One for each of the latest credentials, and one for the rest. */
export function byCredential(uses: readonly CredentialUse[], maxNames: number): CredentialUse[] {
  const all = groupedUses(uses.map((use) => ({ ...use, namespace: null })))
  const named = all.filter(({ name }) => name !== null)
  const rest = [...named.slice(maxNames), ...all.filter(({ name }) => name === null)]
  return [...named.slice(0, maxNames), ...groupedUses(rest.map((use) => ({ ...use, name: null })))]
}

/** `maxRows`, of each sort, is for a store that lacks room. Detail is lost, but no figures. */
export function cappedUses(uses: readonly CredentialUse[], maxRows = Infinity): CredentialUse[] {
  const all = groupedUses(uses)
  const kept = new Set(
    all
      .filter(({ namespace }) => namespace !== null)
      .slice(0, Math.min(MAX_WITH_NAMESPACE, maxRows)),
  )
  const others = all.filter((use) => !kept.has(use))
  return [...kept, ...byCredential(others, Math.min(MAX_WITHOUT, maxRows))]
}

function sumOf(a: CredentialUse, b: CredentialUse): CredentialUse {
  return {
    ...a,
    numbers: addedUp(a.numbers, b.numbers),
    firstMs: Math.min(a.firstMs, b.firstMs),
    lastMs: Math.max(a.lastMs, b.lastMs),
  }
}
