import { LRUCache } from 'lru-cache'
import type { Entries, EntryInfo } from '../../store/entries.js'
import { type EntryKey, packKey } from '../../store/key.js'
import { infoOf } from '../../store/record.js'
import type { UpstreamCalls } from '../calls.js'
import type { Marks } from '../marks.js'
import { may, type Rights } from '../wire/news.js'

const REMEMBERED_CHECKS = 50_000

/** What a worker may serve of the upstream's entries without asking. A warm hit makes no call. */
export class Freshness {
  /** How often the link's rights have changed. */
  generation = 0
  /** The link may not read every namespace, so some copies may be unusable. */
  isLimited = false
  #rights: Rights | undefined
  #assuredUntilMs = -Infinity
  #assuring: { startMs: number; done: Promise<void> } | undefined
  readonly #checks = new LRUCache<string, { writtenMs: number; untilMs: number }>({
    max: REMEMBERED_CHECKS,
  })

  constructor(
    private readonly calls: UpstreamCalls,
    private readonly marks: Marks,
    private readonly store: Entries,
    private readonly maxAgeMs: number,
  ) {}

  /** Call it before the store is looked at. It returns a promise only to ask. */
  assure(): Promise<void> | undefined {
    const startMs = performance.now()
    if (startMs < this.#assuredUntilMs) return undefined
    if (this.#assuring && startMs - this.#assuring.startMs < this.maxAgeMs)
      return this.#assuring.done
    const done = this.calls.assure().then(
      ({ ms, rights }) => {
        this.#assuring = undefined
        this.#assuredUntilMs = startMs + ms
        if (JSON.stringify(rights) === JSON.stringify(this.#rights)) return
        this.#rights = rights
        this.isLimited = rights !== undefined && !rights.grants.read?.includes('*')
        this.generation++
      },
      () => {}, // The primary has ended.
    )
    this.#assuring = { startMs, done }
    return done
  }

  /** Whether an entry that is here may be served. It returns a promise only to ask, or to drop it. */
  isCurrent(key: EntryKey, info: EntryInfo): boolean | Promise<boolean> {
    if (
      this.isLimited &&
      this.marks.of(key, info) === 'fetched' &&
      !may(this.#rights, 'read', key.namespace)
    ) {
      const refuse = (): boolean => false
      return this.store.purge([{ key, info: infoOf(info) }]).then(refuse, refuse)
    }
    const { writtenMs } = info
    const isYoung = Math.abs(Date.now() - writtenMs) < this.maxAgeMs
    if (key.kind === 'cas' || isYoung || !this.marks.of(key, info)) return true
    const check = this.#checks.get(packKey(key))
    return (
      (check?.writtenMs === writtenMs && performance.now() < check.untilMs) ||
      this.recheck(key, info)
    )
  }

  /** Asks about a marked entry, however young. */
  async recheck(key: EntryKey, info: EntryInfo): Promise<boolean> {
    const startMs = performance.now()
    const freshMs = await this.calls.recheck(key, infoOf(info)).catch(() => undefined)
    if (freshMs === undefined) return false
    this.#checks.set(packKey(key), { writtenMs: info.writtenMs, untilMs: startMs + freshMs })
    return true
  }
}
