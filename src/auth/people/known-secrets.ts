import { coalesced } from '../../concurrency/coalesced.js'
import { within } from '../../concurrency/patience.js'
import { CacheError } from '../../errors.js'
import type { Identity } from '../identity.js'
import { OpenWorks } from './open-works.js'
import type { PeopleCalls } from './records.js'
import type { Grounds } from './rows.js'

const WATCH_MS = 1000
/** How long a token works after the database has last vouched for it, and is remembered after its use. */
const GRACE_MS = 15 * 60_000
/** How often a token's use is recorded. It is then read again too, in case a revision was never made. */
const USE_MS = 60_000
const PATIENCE_MS = 3000

/** A token or a session that has been used here lately. Times are the monotonic clock's. */
export interface Known {
  grounds: Grounds
  /** What the current rules make of it, once they have been asked. */
  identity?: Identity
  readAtMs: number
  usedAtMs: number
  notedAtMs: number
  /** Its requests that are under way. */
  works: OpenWorks
}

/**
 * One worker's copy of the tokens and sessions in use, so that no request waits for the database but a
 * token's first. Each second it asks for the revision, and reads them all again if that has changed.
 */
export class KnownSecrets {
  /** By digest. */
  readonly all = new Map<string, Known>()
  readonly #wanted = new Set<string>()
  /** When the last refresh that succeeded began. */
  #vouchedAtMs = -Infinity
  #timer: NodeJS.Timeout | undefined
  /** Those who ask meanwhile share one query, so a flood of made-up tokens is no flood of queries. */
  readonly #readWanted = coalesced(() => {
    const digests = [...this.#wanted]
    this.#wanted.clear()
    return this.#read(digests)
  })
  readonly #refresh = coalesced(() => this.#catchUp())

  /** `onChange` hears of each whose grounds are other than they were, or gone. */
  constructor(
    private readonly records: PeopleCalls,
    private readonly onChange: (known: Known, isGone: boolean) => void,
    private readonly onWatch: () => void,
  ) {
    const watch = async (): Promise<void> => {
      await this.refresh()
      if (this.#timer) this.#timer = setTimeout(watch, WATCH_MS).unref()
    }
    this.#timer = setTimeout(watch).unref()
  }

  /** Undefined for one that is not in force. It returns a promise only to ask. */
  find(digest: string): Known | Promise<Known | undefined> {
    const known = this.all.get(digest)
    const nowMs = performance.now()
    if (known && this.isVouchedFor(known, nowMs)) {
      known.usedAtMs = nowMs
      return known
    }
    return this.#ask(digest)
  }

  isVouchedFor({ readAtMs }: Known, nowMs: number): boolean {
    return nowMs - Math.max(readAtMs, this.#vouchedAtMs) < GRACE_MS
  }

  /** Takes in all changes so far, unless the database is down. */
  async refresh(): Promise<void> {
    await this.#refresh().catch(() => {})
    this.onWatch()
  }

  close(): void {
    clearTimeout(this.#timer)
    this.#timer = undefined
  }

  async #ask(digest: string): Promise<Known | undefined> {
    this.#wanted.add(digest)
    const reading = this.#readWanted().then(
      () => true,
      () => false,
    )
    if (!(await within(PATIENCE_MS, reading, () => false))) {
      this.#wanted.delete(digest)
      throw new CacheError('unavailable', 'the database is down, so this token cannot be checked')
    }
    const known = this.all.get(digest)
    if (known) known.usedAtMs = performance.now()
    return known
  }

  async #catchUp(): Promise<void> {
    const startMs = performance.now()
    const revision = await this.records.revision()
    const [stale, used]: [string[], Known[]] = [[], []]
    for (const [digest, known] of this.all) {
      const isUsed = known.usedAtMs > known.notedAtMs && startMs - known.notedAtMs > USE_MS
      if (isUsed) used.push(known)
      if (startMs - known.usedAtMs > GRACE_MS && known.works.size === 0) this.all.delete(digest)
      else if (isUsed || known.grounds.revision !== revision) stale.push(digest)
    }
    await this.#read(stale)
    this.#vouchedAtMs = startMs
    for (const known of used) known.notedAtMs = startMs
    // A database that takes no writes must not hold up revocations.
    if (used.length > 0)
      this.records.noteUses(used.map(({ grounds }) => grounds.id)).catch(() => {})
  }

  async #read(digests: string[]): Promise<void> {
    if (digests.length === 0) return
    const readAtMs = performance.now()
    const rows = await this.records.groundsOf(digests)
    const found = new Map(rows.map((grounds) => [grounds.digest, grounds]))
    for (const digest of digests) {
      const [known, grounds] = [this.all.get(digest), found.get(digest)]
      if (known && known.readAtMs > readAtMs) continue
      if (known && grounds) {
        const hasChanged = known.grounds.claims !== grounds.claims
        Object.assign(known, { grounds, readAtMs })
        if (hasChanged) this.onChange(known, false)
      } else if (known) {
        this.all.delete(digest)
        this.onChange(known, true)
      } else if (grounds) {
        const times = { readAtMs, usedAtMs: readAtMs, notedAtMs: -Infinity }
        this.all.set(digest, { grounds, ...times, works: new OpenWorks() })
      }
    }
  }
}
