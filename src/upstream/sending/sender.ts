import { setTimeout as sleep } from 'node:timers/promises'
import { firstWrittenMs } from '../../cache/provenance.js'
import { backoffMs } from '../../net/retry.js'
import type { EntryInfo } from '../../store/entries.js'
import { describeKey, type EntryKey } from '../../store/key.js'
import type { UpstreamCalls } from '../calls.js'
import { LANES } from '../link/upstream-store.js'
import type { UpstreamParts } from '../parts.js'
import type { Follower } from '../removals/follower.js'
import type { DropReason } from '../reports.js'
import type { Dispatch } from './dispatch.js'
import type { Item } from './send-queue.js'

const RETRY_MS = { first: 500, most: 10_000 }
/** How long a shutdown waits for the next entry to get through. */
const FLUSH_STALL_MS = 10_000

/** Queues writes, and works through the queue whenever the upstream can be asked. */
export class Sender implements Pick<UpstreamCalls, 'sendOn'> {
  #dispatch: Dispatch | undefined
  readonly #sending = new Set<Promise<void>>()
  #retry: NodeJS.Timeout | undefined
  /** Since a send that had failed last got through. */
  #retries = 0
  #progressMs = 0
  #endedSends = 0

  constructor(
    private readonly parts: UpstreamParts,
    private readonly follower: Follower,
  ) {}

  start(dispatch: Dispatch): void {
    this.#dispatch = dispatch
    if (!this.parts.sendsWrites) this.parts.queue.pause()
    this.pump()
  }

  async sendOn(
    ...[key, fallbacks, write, madeMs]: Parameters<UpstreamCalls['sendOn']>
  ): Promise<void> {
    const { upstream, queue, reports } = this.parts
    // A namespace that the upstream does not stand for is ours by design, and no loss.
    if (!upstream.hasNamespace(key.namespace)) return void (await write(false))
    const obstacle = await this.#obstacleTo(key)
    if (!(await write(obstacle === undefined))) return
    if (obstacle) return reports.dropped(obstacle, key)
    queue.add(key, fallbacks, madeMs ?? Date.now())
    this.pump()
    await queue.journal?.sync()
  }

  /**
   * For an entry that is due and not in our queue: it is in another replica's, or that was lost.
   * Returns false if it has been sent after all.
   */
  adopt(key: EntryKey, info: EntryInfo): boolean {
    const fate = this.#dispatch?.fateOf(key, info)
    if (fate) return fate !== 'sent'
    const { queue, sendsWrites, fallbacksOf } = this.parts
    if (this.#dispatch && sendsWrites && queue.fill < 1) {
      queue.add(key, fallbacksOf(key.namespace), firstWrittenMs(info))
      this.pump()
    }
    return true
  }

  /** Waits for as many sends as are due now, for as long as they get through, or until `deadline`. */
  async flush(deadline: AbortSignal): Promise<void> {
    const { health, queue, sendsWrites } = this.parts
    if (!sendsWrites) return
    const lastSend = this.#endedSends + queue.size + this.#sending.size
    this.#progressMs = performance.now()
    queue.retry(LANES.uploads)
    this.pump()
    const isStalled = (): boolean => performance.now() - this.#progressMs > FLUSH_STALL_MS
    const isBusy = (): boolean =>
      this.#sending.size > 0 || (queue.size > 0 && !health.dialect && !health.trouble)
    const isDue = (): boolean => this.#endedSends < lastSend && isBusy()
    while (this.#dispatch && isDue() && !deadline.aborted && !isStalled()) await sleep(10)
  }

  /** Starts no further send. Call it as the link closes, which ends those that are under way. */
  async stop(): Promise<void> {
    this.#dispatch = undefined
    await Promise.all(this.#sending)
    clearTimeout(this.#retry)
    await this.parts.queue.journal?.close()
  }

  pump(): void {
    const { health, queue, reports } = this.parts
    while (this.#dispatch && health.isUsable && this.#sending.size < LANES.uploads) {
      const item = queue.take()
      if (!item) break
      const sending = this.#dispatch
        .run(item)
        .catch((error) => reports.warn(`cannot send ${describeKey(item.key)}`, error))
        .then((isDone = false) => {
          this.#sending.delete(sending)
          this.#end(item, isDone)
        })
      this.#sending.add(sending)
    }
    if (this.#dispatch && queue.failedCount > 0) this.#retry ??= this.#retryLater()
  }

  /** A few are tried again at a time, so an upstream that fails them all is not flooded. */
  #retryLater(): NodeJS.Timeout {
    const retry = (): void => {
      this.#retry = undefined
      if (this.parts.health.isUsable) {
        this.#retries++
        this.parts.queue.retry(LANES.uploads)
      }
      this.pump()
    }
    return setTimeout(retry, backoffMs(RETRY_MS.first, this.#retries, RETRY_MS.most)).unref()
  }

  #end(item: Item, isDone: boolean): void {
    this.#endedSends++
    if (isDone) this.#progressMs = performance.now()
    if (isDone && item.hasFailed) {
      this.#retries = 0
      this.parts.queue.retry(2)
    }
    this.parts.queue.end(item, isDone)
    this.pump()
  }

  async #obstacleTo(key: EntryKey): Promise<DropReason | undefined> {
    if (!this.parts.upstream.carries(key)) return 'unsupported'
    const scope = key.kind === 'cas' ? 'write-blobs' : 'write'
    if (!(await this.follower.mayWrite(scope, key.namespace))) return 'forbidden'
    return this.parts.queue.fill < 1 || this.parts.queue.has(key) ? undefined : 'full'
  }
}
