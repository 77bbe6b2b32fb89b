import { LRUCache } from 'lru-cache'
import { firstWrittenMs } from '../../cache/provenance.js'
import { Semaphore } from '../../concurrency/semaphore.js'
import type { EntryInfo, Listed } from '../../store/entries.js'
import { type EntryKey, packKey } from '../../store/key.js'
import { statusOf, UpstreamFailure } from '../link/failure.js'
import { isDueAnywhere, type Mark } from '../marks.js'
import type { UpstreamParts } from '../parts.js'
import { remark } from '../remark.js'
import type { Follower } from '../removals/follower.js'
import type { Remover } from '../removals/remover.js'
import type { DropReason } from '../reports.js'
import { type Delivery, Undeliverable } from './delivery.js'
import type { Item } from './send-queue.js'

/** Any other failure may pass. */
const FINAL_STATUSES: Record<number, DropReason> = {
  ...{ 400: 'refused', 413: 'refused', 414: 'refused', 415: 'refused', 422: 'refused' },
  ...{ 401: 'forbidden', 403: 'forbidden', 405: 'forbidden', 501: 'forbidden', 410: 'purged' },
}
const MIN_DOUBTS = 3
const DOUBT_MS = { minute: 60_000, hour: 3_600_000 }
const REMEMBERED_WRITES = 50_000
/**
 * An entry takes its room twice while it gets a new mark, which evicts others or the entry itself.
 * Above these shares of the room, entries get theirs one at a time, or keep the one that they have.
 */
const REMARK_SHARE = { inTurn: 1 / 256, most: 1 / 4 }

type Fate = 'sent' | 'given-up'

/** Decides what becomes of one item of the queue, and records that in its entry's mark. */
export class Dispatch {
  /** The writes that have left the queue, although their marks say that they are due. */
  readonly #unmarked = new LRUCache<string, { writtenMs: number; fate: Fate }>({
    max: REMEMBERED_WRITES,
  })
  readonly #largeRemarks = new Semaphore(1)

  constructor(
    private readonly parts: UpstreamParts,
    private readonly delivery: Delivery,
    private readonly follower: Follower,
    private readonly remover: Remover,
  ) {}

  /** Of an entry that is marked as due. Undefined if it still is, for all that is known. */
  fateOf(key: EntryKey, info: EntryInfo): Fate | undefined {
    const known = this.#unmarked.get(packKey(key))
    return known?.writtenMs === info.writtenMs ? known.fate : undefined
  }

  /** Resolves to whether the queue is done with it. */
  async run(item: Item): Promise<boolean> {
    const { store, marks, upstream, reports } = this.parts
    const { key } = item
    const [info] = await store.stat([key])
    const mark = info && marks.of(key, info)
    const hasMoved = (item.upstream ?? marks.id) !== marks.id
    if (!info || mark === 'fetched') {
      if (key.kind !== 'cas' && !hasMoved) await this.remover.barOlder(key, item.writtenMs)
      reports.dropped(hasMoved ? 'moved' : 'gone', key)
      return true
    }
    const entry = { key, info }
    // In format 1, only the queue says what is due.
    if ((mark !== 'due' || !this.parts.sendsWrites) && item.upstream !== undefined)
      return mark === 'sent' || this.#giveUp(entry, hasMoved ? 'moved' : 'gone')
    try {
      if (!upstream.carries(key)) throw new Undeliverable('unsupported')
      if (!(await this.delivery.send(item, entry))) return false
    } catch (error) {
      const reason = reasonOf(error)
      if (!reason) throw error
      return !this.#isInDoubt(item, reason, error) && this.#giveUp(entry, reason)
    }
    if (key.kind !== 'cas' && (this.#isTooLarge(entry) || !(await this.#remark(entry, 'sent'))))
      this.#remember(entry, 'sent')
    return true
  }

  /**
   * Some clients send a result before its blobs, a token can be put right, and a proxy that has lost
   * its aria-cache can look like an empty cache of another kind.
   */
  #isInDoubt(item: Item, reason: DropReason, error: unknown): boolean {
    const { upstream, link } = this.parts
    const mayBeMistaken = reason === 'unsupported' && this.follower.wasAria && !upstream.isAria
    const isUnknownToken = statusOf(error) === 401 && link.hasCredential
    if (reason !== 'incomplete' && !isUnknownToken && !mayBeMistaken) return false
    item.doubts ??= { count: 0, sinceMs: performance.now() }
    const doubtMs = mayBeMistaken ? DOUBT_MS.hour : DOUBT_MS.minute
    return ++item.doubts.count < MIN_DOUBTS || performance.now() - item.doubts.sinceMs < doubtMs
  }

  /** Unless it was purged there, it is ours alone from now on: nothing sends it later, or drops it. */
  async #giveUp(entry: Listed, reason: DropReason): Promise<boolean> {
    const { store, marks, reports } = this.parts
    const { key, info } = entry
    if (reason === 'refused' && key.kind !== 'cas')
      await this.remover.barOlder(key, firstWrittenMs(info))
    if (reason === 'purged') await store.purge([entry])
    // After a restart it is tried again, which must not publish what the link was not allowed to.
    else if (reason !== 'forbidden' && this.#isTooLarge(entry)) this.#remember(entry, 'given-up')
    else if (
      (isDueAnywhere(info) || marks.of(key, info)) &&
      !(await this.#remark(entry, undefined))
    )
      return false
    reports.dropped(reason, key)
    return true
  }

  #remember({ key, info }: Listed, fate: Fate): void {
    this.#unmarked.set(packKey(key), { writtenMs: info.writtenMs, fate })
  }

  #remark(entry: Listed, mark: Mark | undefined): Promise<boolean> {
    const run = () => remark(this.parts, entry, mark)
    return this.#shareOf(entry) > REMARK_SHARE.inTurn ? this.#largeRemarks.run(run) : run()
  }

  #isTooLarge(entry: Listed): boolean {
    return this.#shareOf(entry) > REMARK_SHARE.most
  }

  /** A bucket never holds both versions of an object. */
  #shareOf({ key, info }: Listed): number {
    return this.parts.isShared ? 0 : info.logicalBytes / this.parts.roomIn(key.namespace).bytes
  }
}

function reasonOf(error: unknown): DropReason | undefined {
  if (error instanceof Undeliverable) return error.reason
  return error instanceof UpstreamFailure && error.method === 'PUT'
    ? FINAL_STATUSES[error.status ?? 0]
    : undefined
}
