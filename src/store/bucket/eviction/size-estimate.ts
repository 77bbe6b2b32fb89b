import type { NamespaceRules, RuleUse } from '../../eviction/namespace-rules.js'
import type { Usage } from '../../status.js'
import {
  type Census,
  type Censuses,
  censusOf,
  type SharedState,
  type State,
} from './shared-state.js'

interface Sum {
  bytes: number
  entries: number
  logicalBytes: number
}

/** Writes in the whole bucket, and then under each namespace rule in its order. */
export type Sums = [Sum, ...Sum[]]

/**
 * The bucket's size: what the shared state says, and this replica's writes that it does not count
 * yet. Overwrites and deletes are counted only by the next scan.
 */
export class SizeEstimate {
  readonly unreported: Sums

  constructor(
    private readonly shared: SharedState,
    private readonly rules: NamespaceRules,
    private readonly maxBytes: number,
  ) {
    const nothing = (): Sum => ({ bytes: 0, entries: 0, logicalBytes: 0 })
    this.unreported = [nothing(), ...rules.all.map(nothing)]
  }

  noteWrite(namespace: string, bytes: number, logicalBytes: number): void {
    for (const at of [0, ...this.rules.of(namespace).rules.map((rule) => rule + 1)]) {
      add(this.unreported[at] as Sum, { bytes, logicalBytes, entries: 1 }, 1)
    }
  }

  /** Stops counting writes that the shared state now has. */
  settle(counted: Sums): void {
    for (const [at, sum] of counted.entries()) add(this.unreported[at] as Sum, sum, -1)
  }

  usage(): Usage {
    const { bytes, entries, expansion } = this.shared.latest.state
    const [own] = this.unreported
    return {
      entries: entries + own.entries,
      storedBytes: bytes + own.bytes,
      logicalBytes: Math.round(bytes * expansion) + own.logicalBytes,
      maxBytes: this.maxBytes,
    }
  }

  ruleUses(): RuleUse[] {
    return this.rules.all.map(({ match }, rule) => {
      const { bytes = 0, entries = 0 } = censusOf(this.shared.latest.state, match) ?? {}
      const own = this.unreported[rule + 1] as Sum
      return { entries: entries + own.entries, storedBytes: bytes + own.bytes }
    })
  }

  /** The sizes of a state that counts these writes too. */
  withWrites(state: State, [whole, ...ofRules]: Sums): Partial<State> {
    const rules = state.rules?.map(([match, census]): [string, Census] => {
      const sum = ofRules[this.rules.all.findIndex((rule) => rule.match === match)]
      const { bytes = 0, entries = 0 } = sum ?? {}
      return [match, { ...census, bytes: census.bytes + bytes, entries: census.entries + entries }]
    })
    return { bytes: state.bytes + whole.bytes, entries: state.entries + whole.entries, rules }
  }

  /** The sizes that a scan has found. It keeps those of rules that only other replicas have. */
  withScan(state: State, { ofRules, ...whole }: Censuses): Partial<State> {
    const scanned = ofRules.map(
      (census, rule) => [this.rules.all[rule]?.match ?? '', census] as const,
    )
    return { ...whole, rules: [...new Map([...(state.rules ?? []), ...scanned])] }
  }
}

function add(sum: Sum, other: Sum, sign: 1 | -1): void {
  sum.bytes += sign * other.bytes
  sum.entries += sign * other.entries
  sum.logicalBytes += sign * other.logicalBytes
}
