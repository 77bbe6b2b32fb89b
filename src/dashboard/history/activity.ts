import type { Caller, Protocol } from '../../cache/caller.js'
import type { CredentialUse } from './credential-uses.js'
import {
  byRange,
  emptyHistory,
  type Finding,
  type FindingList,
  type History,
  latestOf,
  type Row,
  SURVIVAL_BOUNDS_MS,
  stepAt,
} from './history.js'
import { FIGURE_NAMES, type Figures, figuresIn } from './numbers.js'

const NO_FIGURES = figuresIn([])

/** Between two takes. Clients choose namespaces and reasons, so both must be bounded. */
const MAX_NAMESPACES = 1000
const MAX_PAIRS_WITH_CREDENTIAL = 2000
const MAX_REASONS = 1000
const MAX_OUTPUTS = 20
const MAX_OUTPUT_CHARS = 256
/** A client can state any duration, and one absurd figure would drown all others. */
const MAX_DURATION_MS = 24 * 3_600_000

/** What this replica has done since the last `take`. Requests write to it, so it is cheap. */
export class Activity {
  /** By namespace, and then by credential. */
  readonly #traffic = new Map<string | null, Map<string | null, Record<Protocol, Figures>>>()
  #pairs = 0
  #missReasons: Row[] = []
  #otherReasons = 0
  #survival: number[] = []
  #findings: Pick<History, FindingList> = { conflicts: [], verifyFailures: [] }
  #isEmpty = true

  /** The numbers to add a request's share to. They must not be kept. */
  figuresOf({ namespace, name, protocol }: Caller): Figures {
    this.#isEmpty = false
    const byProtocol = this.#traffic.get(namespace)?.get(name) ?? this.#placeFor(namespace, name)
    byProtocol[protocol] ??= { ...NO_FIGURES }
    return byProtocol[protocol]
  }

  /** A result that took `durationMs` to build, if its writer said so, has been served. */
  saved(caller: Caller, durationMs: number | undefined): void {
    if (durationMs === undefined || !(durationMs >= 0 && durationMs <= MAX_DURATION_MS)) return
    const figures = this.figuresOf(caller)
    figures.savedMs += durationMs
    figures.timedHits++
  }

  missed({ namespace }: Caller, reason: string): void {
    this.#isEmpty = false
    if (this.#missReasons.length < MAX_REASONS) this.#missReasons.push([namespace, reason, [1]])
    else this.#otherReasons++
  }

  evicted(agesMs: readonly number[]): void {
    for (const ageMs of agesMs) {
      const at = SURVIVAL_BOUNDS_MS.findLastIndex((boundMs) => ageMs > boundMs) + 1
      this.#survival[at] = (this.#survival[at] ?? 0) + 1
      this.#isEmpty = false
    }
  }

  found(list: FindingList, finding: Omit<Finding, 'atMs'>): void {
    const dated = { ...finding, outputs: firstOutputs(finding.outputs), atMs: Date.now() }
    this.#findings[list] = latestOf([dated, ...this.#findings[list]])
    this.#isEmpty = false
  }

  /** Starts afresh, and returns what there was, if anything, as having happened at `timeMs`. */
  take(timeMs: number): History | undefined {
    if (this.#isEmpty) return undefined
    const [traffic, uses]: [Row[], CredentialUse[]] = [[], []]
    for (const [namespace, byName] of this.#traffic) {
      for (const [name, byProtocol] of byName) {
        for (const [protocol, figures] of Object.entries(byProtocol)) {
          const numbers = FIGURE_NAMES.map((at) => figures[at])
          traffic.push([namespace, protocol, numbers])
          uses.push({ name, namespace, numbers, firstMs: timeMs, lastMs: timeMs })
        }
      }
    }
    const missReasons = this.#missReasons
    if (this.#otherReasons > 0) missReasons.push([null, null, [this.#otherReasons]])
    const survival = Array.from(this.#survival, (count) => count ?? 0)
    const taken = {
      ...emptyHistory(),
      periods: byRange((range) => [
        { atMs: stepAt(range, timeMs), traffic, missReasons, survival },
      ]),
      ...this.#findings,
      credentials: uses,
    }
    this.#traffic.clear()
    this.#pairs = 0
    this.#missReasons = []
    this.#otherReasons = 0
    this.#survival = []
    this.#findings = { conflicts: [], verifyFailures: [] }
    this.#isEmpty = true
    return taken
  }

  #placeFor(givenNamespace: string, givenName: string): Record<Protocol, Figures> {
    const isApart = this.#traffic.has(givenNamespace) || this.#traffic.size < MAX_NAMESPACES
    const namespace = isApart ? givenNamespace : null
    const byName = this.#traffic.get(namespace) ?? new Map()
    this.#traffic.set(namespace, byName)
    const hasRoom = byName.has(givenName) || this.#pairs++ < MAX_PAIRS_WITH_CREDENTIAL
    const name = hasRoom ? givenName : null
    const byProtocol = byName.get(name) ?? {}
    byName.set(name, byProtocol)
    return byProtocol
  }
}

/** As much of a list of outputs as is logged and kept. */
export function firstOutputs(outputs: readonly string[]): string[] {
  return outputs.slice(0, MAX_OUTPUTS).map((name) => name.slice(0, MAX_OUTPUT_CHARS))
}
