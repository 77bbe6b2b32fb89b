import { LRUCache } from 'lru-cache'
import { messageOf } from '../../errors.js'
import { describeKey, type EntryKey, packKey } from '../../store/key.js'
import type { EntryInfo, Listed } from '../../store/store.js'
import { UpstreamFailure } from '../link/failure.js'
import { isDueAnywhere } from '../marks.js'
import type { DropReason, UpstreamParts } from '../parts.js'
import { remark } from '../remark.js'
import type { Follower } from '../removals/follower.js'
import type { Remover } from '../removals/remover.js'
import { type Delivery, Undeliverable } from './delivery.js'
import type { Item } from './send-queue.js'

/** Any other failure may pass. */
const FINAL_STATUSES: Record<number, DropReason> = {
  ...{ 400: 'refused', 413: 'refused', 414: 'refused', 415: 'refused', 422: 'refused' },
  ...{ 401: 'forbidden', 403: 'forbidden', 405: 'forbidden', 410: 'purged' },
}
const MIN_DOUBTS = 3
const DOUBT_MS = { minute: 60_000, hour: 3_600_000 }
const REMEMBERED_WRITES = 50_000

/** Decides what becomes of one item of the queue, and records that in its entry's mark. */
export class Dispatch {
  /** The times of the writes that were sent, and could not be marked so. */
  readonly #unmarked = new LRUCache<string, number>({ max: REMEMBERED_WRITES })

  constructor(
    private readonly parts: UpstreamParts,
    private readonly delivery: Delivery,
    private readonly follower: Follower,
    private readonly remover: Remover,
  ) {}

  wasSent(key: EntryKey, info: EntryInfo): boolean {
    return this.#unmarked.get(packKey(key)) === info.writtenMs
  }

  /** Resolves to whether the queue is done with it. */
  async run(item: Item): Promise<boolean> {
    try {
      return await this.#run(item)
    } catch (error) {
      if (!(error instanceof UpstreamFailure))
        this.parts.reports.warning(`cannot send ${describeKey(item.key)}: ${messageOf(error)}`)
      return false
    }
  }

  async #run(item: Item): Promise<boolean> {
    const { store, marks, upstream, reports } = this.parts
    const { key } = item
    const [info] = await store.stat([key])
    const mark = info && marks.of(info)
    const hasMoved = (item.upstream ?? marks.id) !== marks.id
    if (!info || mark === 'fetched') {
      if (key.kind !== 'cas' && !hasMoved) await this.remover.barOlder(key, item.writtenMs)
      reports.dropped(hasMoved ? 'moved' : 'gone', key)
      return true
    }
    const entry = { key, info }
    // In format 1, only the queue says what is due.
    if (mark !== 'due' && item.upstream !== undefined)
      return mark === 'sent' || this.#giveUp(entry, hasMoved ? 'moved' : 'gone')
    try {
      if (!upstream.carries(key)) throw new Undeliverable('unsupported')
      if (!(await this.delivery.send(item, entry))) return false
    } catch (error) {
      const reason = reasonOf(error)
      if (!reason) throw error
      return !this.#isInDoubt(item, reason, error) && this.#giveUp(entry, reason)
    }
    if (key.kind !== 'cas' && !(await remark(this.parts, entry, 'sent')))
      this.#unmarked.set(packKey(key), info.writtenMs)
    return true
  }

  /**
   * Some clients send a result before its blobs, a token can be put right, and a proxy that has lost
   * its aria-cache can look like an empty cache of another kind.
   */
  #isInDoubt(item: Item, reason: DropReason, error: unknown): boolean {
    const { upstream } = this.parts
    const mayBeMistaken = reason === 'unsupported' && this.follower.wasAria && !upstream.isAria
    const isUnknownToken =
      error instanceof UpstreamFailure && error.status === 401 && this.parts.hasCredential()
    if (reason !== 'incomplete' && !isUnknownToken && !mayBeMistaken) return false
    item.doubts ??= { count: 0, sinceMs: performance.now() }
    const doubtMs = mayBeMistaken ? DOUBT_MS.hour : DOUBT_MS.minute
    return ++item.doubts.count < MIN_DOUBTS || performance.now() - item.doubts.sinceMs < doubtMs
  }

  /** Unless it was purged there, it is ours alone from now on: nothing sends it later, or drops it. */
  async #giveUp(entry: Listed, reason: DropReason): Promise<boolean> {
    const { store, marks, reports } = this.parts
    const { key, info } = entry
    if (reason === 'purged') await store.purge([entry])
    else if (
      (isDueAnywhere(info) || marks.of(info)) &&
      !(await remark(this.parts, entry, undefined))
    )
      return false
    reports.dropped(reason, key)
    return true
  }
}

function reasonOf(error: unknown): DropReason | undefined {
  if (error instanceof Undeliverable) return error.reason
  return error instanceof UpstreamFailure && error.method === 'PUT'
    ? FINAL_STATUSES[error.status ?? 0]
    : undefined
}
