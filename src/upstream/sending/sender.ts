import { setTimeout as sleep } from 'node:timers/promises'
import { messageOf } from '../../errors.js'
import { describeKey, type EntryKey, type PackedKey, packKey } from '../../store/key.js'
import { UpstreamFailure } from '../link/failure.js'
import type { Item, SendQueue } from './send-queue.js'
import { LANES } from '../link/upstream-store.js'
import type { Delivery, Outcome } from './delivery.js'
import { isFetched, isMarked, unmarked } from '../marks.js'
import type { DropReason, UpstreamParts } from '../parts.js'
import type { UpstreamCalls } from '../calls.js'

const RETRY_MS = { first: 500, most: 10_000 }
/** These are about the entry. Any other refusal may end, as when a token is put right. */
const FINAL_STATUSES = [400, 413, 414, 415, 422]
/**
 * These may pass too: some clients send a result before its blobs, and a proxy that has lost its
 * aria-cache can look like an empty cache of another kind.
 */
const DOUBT_MS: Partial<Record<Outcome | DropReason, number>> = {
  incomplete: 60_000,
  unsupported: 3_600_000,
}
const MIN_DOUBTS = 3
/** How long a shutdown waits for the next entry to get through. */
const FLUSH_STALL_MS = 10_000

/** Queues writes, and works through the queue whenever the upstream can be asked. */
export class Sender implements Pick<UpstreamCalls, 'sendOn'> {
  #delivery: Delivery | undefined
  readonly #writing = new Map<PackedKey, number>()
  readonly #sending = new Set<Promise<void>>()
  #retry: NodeJS.Timeout | undefined
  #retryMs = RETRY_MS.first
  #progressMs = 0
  #endedSends = 0

  constructor(
    private readonly parts: UpstreamParts,
    private readonly queue: SendQueue,
  ) {}

  start(delivery: Delivery): void {
    this.#delivery = delivery
    this.parts.upstream.health.onUsable = () => this.#pump()
    this.#pump()
  }

  isUnsent(key: EntryKey): boolean {
    return this.queue.has(key) || this.#writing.has(packKey(key))
  }

  async sendOn(...[key, fallbacks, write]: Parameters<UpstreamCalls['sendOn']>): Promise<void> {
    const { queue, parts } = this
    const hasRoom = queue.fill < 1 || queue.has(key)
    if (!hasRoom || !parts.upstream.carries(key)) {
      if (await write(false)) parts.reports.dropped(hasRoom ? 'unsupported' : 'full', key)
      return
    }
    const packed = packKey(key)
    const count = (change: number): void => {
      const writes = (this.#writing.get(packed) ?? 0) + change
      if (writes > 0) this.#writing.set(packed, writes)
      else this.#writing.delete(packed)
    }
    count(1)
    try {
      if (!(await write(true))) return
      queue.add(key, fallbacks)
    } finally {
      count(-1)
    }
    this.#pump()
    await queue.sync()
  }

  /** Waits for as many sends as are due now, for as long as they get through, or until `deadline`. */
  async flush(deadline: AbortSignal): Promise<void> {
    const lastSend = this.#endedSends + this.queue.size + this.#sending.size
    this.#progressMs = performance.now()
    this.queue.retry(LANES.uploads)
    this.#pump()
    const isStalled = (): boolean => performance.now() - this.#progressMs > FLUSH_STALL_MS
    const { health } = this.parts.upstream
    const isBusy = (): boolean =>
      this.#sending.size > 0 || (this.queue.size > 0 && !health.dialect && !health.trouble)
    const isDue = (): boolean => this.#endedSends < lastSend && isBusy()
    while (this.#delivery && isDue() && !deadline.aborted && !isStalled()) await sleep(10)
  }

  /** Starts no further send. */
  stop(): void {
    this.#delivery = undefined
  }

  /** Call it once the link is closed. */
  async ended(): Promise<void> {
    await Promise.all(this.#sending)
    clearTimeout(this.#retry)
    await this.queue.close()
  }

  #pump(): void {
    const { health } = this.parts.upstream
    while (this.#delivery && health.isUsable && this.#sending.size < LANES.uploads) {
      const item = this.queue.take()
      if (!item) break
      const sending = this.#send(this.#delivery, item).then((outcome) => {
        this.#endedSends++
        this.#sending.delete(sending)
        this.queue.end(item, outcome)
        this.#pump()
      })
      this.#sending.add(sending)
    }
    if (this.#delivery && this.queue.failedCount > 0) this.#retry ??= this.#retryLater()
  }

  /** A few are tried again at a time, so an upstream that fails them all is not flooded. */
  #retryLater(): NodeJS.Timeout {
    const retry = (): void => {
      this.#retry = undefined
      if (this.parts.upstream.health.isUsable) {
        this.#retryMs = Math.min(2 * this.#retryMs, RETRY_MS.most)
        this.queue.retry(LANES.uploads)
      }
      this.#pump()
    }
    return setTimeout(retry, this.#retryMs).unref()
  }

  async #send(delivery: Delivery, item: Item): Promise<'done' | 'failed'> {
    const { key, hasFailed } = item
    const outcome = await delivery.send(item).catch((error) => this.#outcomeOf(key, error))
    if (!outcome) return 'failed'
    const doubtMs = DOUBT_MS[outcome]
    if (doubtMs) {
      item.doubts ??= { count: 0, sinceMs: performance.now() }
      const isEarly = performance.now() - item.doubts.sinceMs < doubtMs
      if (++item.doubts.count < MIN_DOUBTS || isEarly) return 'failed'
    }
    if (outcome !== 'sent') await this.#drop(key, outcome)
    this.#progressMs = performance.now()
    if (hasFailed) {
      this.#retryMs = RETRY_MS.first
      this.queue.retry(2)
    }
    return 'done'
  }

  /** Undefined for a failure that may pass. */
  #outcomeOf(key: EntryKey, error: unknown): DropReason | undefined {
    if (error instanceof UpstreamFailure) {
      return FINAL_STATUSES.includes(error.status ?? 0) ? 'refused' : undefined
    }
    return void this.parts.reports.warning(`cannot send ${describeKey(key)}: ${messageOf(error)}`)
  }

  /** The entry loses its mark, or the upstream's not having it would remove it here. */
  async #drop(key: EntryKey, reason: DropReason): Promise<void> {
    const { store, reports } = this.parts
    reports.dropped(reason, key)
    try {
      const entry = key.kind === 'cas' ? undefined : await store.read(key, 'zstd')
      if (!entry) return
      try {
        // A later write has its own turn, and needs its mark.
        if (this.queue.isRewritten(key) || this.#writing.has(packKey(key))) return
        const { info } = entry
        if (!isMarked(info) || isFetched(info) || (await store.purge([{ key, info }])) === 0) return
        const options = { writer: info.writer, attributes: JSON.stringify(unmarked(info)) }
        await store.writeFrames(key, entry.frames(0), { ...options, ifAbsent: true })
      } finally {
        entry.close()
      }
    } catch (error) {
      reports.warning(`cannot keep ${describeKey(key)}: ${messageOf(error)}`)
    }
  }
}
