import { matchesPattern } from '../namespace.js'
import { isTwin, ownerOf, SHARE_PATTERN } from '../reader-share.js'
import { type EvictionPolicy, type Lifetimes, type NamespaceRule, useLagMs } from './policy.js'

/** What the rules come to for a namespace. Namespaces that match the same rules share one. */
export interface Terms {
  /** The numbers of the rules that match. Its entries count toward each. */
  rules: readonly number[]
  /** From the first rule that sets one, or else the store's. Infinity without any. */
  ttlMs: number
  /** An entry whose recorded last use is this long ago has surely outlived its TTL. */
  expiryMs: number
  /** Its entries count toward the readers' share, and toward nothing else. */
  isInShare: boolean
}

/** What the entries of a rule's namespaces occupy. */
export interface RuleUse {
  entries: number
  storedBytes: number
}

const MAX_REMEMBERED = 4096

/** Finds the rules that apply to an entry. */
export class NamespaceRules {
  /** The policy's rules, and then the readers' share if there is one. */
  readonly all: readonly NamespaceRule[]
  /** The number of the readers' share among them. */
  readonly share: number | undefined
  readonly #byMatches = new Map<string, Terms>()
  /** By the namespace's bytes, read as Latin-1. */
  readonly #remembered = new Map<string, Terms>()
  readonly #unmatched: Terms

  constructor(readonly policy: Lifetimes & Pick<EvictionPolicy, 'readerShareBytes'>) {
    const { rules = [], readerShareBytes: maxBytes } = policy
    this.all = maxBytes === undefined ? rules : [...rules, { match: SHARE_PATTERN, maxBytes }]
    this.share = maxBytes === undefined ? undefined : rules.length
    this.#unmatched = this.#termsFor([])
  }

  of(namespace: string): Terms {
    if (this.all.length === 0) return this.#unmatched
    return this.ofBytes(Buffer.from(namespace).toString('latin1'))
  }

  /** For a namespace as a packed key holds it. */
  ofBytes(latin1: string): Terms {
    let terms = this.all.length === 0 ? this.#unmatched : this.#remembered.get(latin1)
    if (terms) return terms
    const namespace = Buffer.from(latin1, 'latin1').toString()
    const owner = ownerOf(namespace)
    terms = this.#termsFor(
      this.all.flatMap(({ match }, at) => (matchesPattern(match, owner) ? at : [])),
      isTwin(namespace) ? this.share : undefined,
    )
    if (this.#remembered.size >= MAX_REMEMBERED) this.#remembered.clear()
    this.#remembered.set(latin1, terms)
    return terms
  }

  /** What the entries in the readers' share occupy, given the uses of all rules. */
  shareBytesIn(uses: readonly RuleUse[]): number {
    return this.share === undefined ? 0 : (uses[this.share]?.storedBytes ?? 0)
  }

  /** In the share, an entry has only the TTL of the rules that match. */
  #termsFor(matches: readonly number[], share?: number): Terms {
    const own = matches.map((at) => this.all[at]?.ttlMs).find((ttlMs) => ttlMs !== undefined)
    const ttlMs = own ?? this.policy.ttlMs ?? Infinity
    const rules = share === undefined ? matches : [share]
    const id = `${rules.join()} ${ttlMs}`
    const terms = this.#byMatches.get(id) ?? {
      rules,
      ttlMs,
      expiryMs: ttlMs + useLagMs(this.policy),
      isInShare: share !== undefined,
    }
    this.#byMatches.set(id, terms)
    return terms
  }
}

/** How messages name a rule's limit. */
export function limitName({ match }: NamespaceRule): string {
  if (match === SHARE_PATTERN) return 'assets.reader_share'
  return `the max_size of the namespaces ${JSON.stringify(match)}`
}
