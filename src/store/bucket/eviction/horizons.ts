import { matchesPattern } from '../../namespace.js'
import type { ObjectNames } from '../object-names.js'

/** Each time holds for the namespaces that match all of its patterns. With none, it holds for all. */
export type HorizonList = [patterns: string[], horizonMs: number][]

interface Published {
  horizonMs: number
  horizons?: HorizonList
}

/**
 * Which objects eviction may delete at any moment, or has deleted: those last modified at or before
 * their horizon. A flood can bring that of its own namespaces to seconds ago. Were it everybody's,
 * each hit elsewhere would have to wait for a touch. `horizonMs` is the latest of them all.
 */
export class Horizons {
  readonly #byNamespace = new Map<string, number>()

  constructor(
    private readonly state: Published,
    private readonly names: ObjectNames,
  ) {}

  of(object: string): number {
    const { horizonMs, horizons } = this.state
    if (!horizons) return horizonMs
    const bytes = this.names.namespaceBytesOf(object)
    let ownMs = this.#byNamespace.get(bytes)
    if (ownMs === undefined) {
      const namespace = Buffer.from(bytes, 'latin1').toString()
      const own = horizons.filter(([all]) => all.every((one) => matchesPattern(one, namespace)))
      ownMs = Math.max(0, ...own.map(([, timeMs]) => timeMs))
      this.#byNamespace.set(bytes, ownMs)
    }
    return ownMs
  }
}

/** Horizons only ever move forward. */
export function advanced(before: Published, added: HorizonList): Published {
  const all: HorizonList = [...added, ...(before.horizons ?? [[[], before.horizonMs]])]
  const kept: HorizonList = []
  for (const [patterns, timeMs] of all.sort((a, b) => b[1] - a[1] || a[0].length - b[0].length)) {
    const isCovered = kept.some(([wider]) => wider.every((one) => patterns.includes(one)))
    if (!isCovered) kept.push([patterns, timeMs])
  }
  // By its change a replica knows that a run has begun, whichever horizon has moved.
  const horizonMs = Math.max(before.horizonMs + 1, kept[0]?.[1] ?? 0)
  return { horizonMs, horizons: kept }
}
