import { CacheError, messageOf } from '../../../errors.js'
import { NamespaceRules } from '../../eviction/namespace-rules.js'
import { type EvictionPolicy, writersBytesOf } from '../../eviction/policy.js'
import type { StoreEvents } from '../../status.js'
import type { ObjectStore } from '../object-store.js'
import { EvictionRun } from './eviction-run.js'
import { Lease } from './lease.js'
import { censusOf, type SharedState, type Snapshot, type State } from './shared-state.js'
import { SizeEstimate, type Sums } from './size-estimate.js'

const REPORT_MS = 10_000
/** Or sooner, once this replica's writes come to this share of a limit. */
const REPORTED_SHARE = 1 / 200
/** Listing costs money, so routine scans take at most this share of the time. */
const MAX_SCANNING_SHARE = 0.05
const RETRY_MS = 10_000
/** The readers' share may be overdrawn by its own size while eviction catches up, or by this. */
const MIN_OVERDRAFT_BYTES = 32 * 1024 * 1024

/** Keeps the shared size estimate, and runs eviction when it is due and no other replica does. */
export class EvictionScheduler {
  readonly estimate: SizeEstimate
  readonly #rules: NamespaceRules
  /** In the order of the estimate's sums. */
  readonly #limitsBytes: number[]
  #lastWriteMs = 0
  #reportedAt = performance.now()
  #retryAt = 0
  #chore: Promise<void> | undefined
  readonly #closing = new AbortController()

  constructor(
    private readonly bucket: ObjectStore,
    private readonly shared: SharedState,
    private readonly policy: EvictionPolicy,
    private readonly events: StoreEvents,
  ) {
    this.#rules = new NamespaceRules(policy)
    this.estimate = new SizeEstimate(shared, this.#rules, policy.maxBytes)
    const ofRules = this.#rules.all.map(({ maxBytes = Infinity }) => maxBytes)
    this.#limitsBytes = [writersBytesOf(policy), ...ofRules]
  }

  /** Eviction from a bucket takes its time, and readers must not outrun it without bound. */
  admit(namespace: string): void {
    const { readerShareBytes: maxBytes } = this.policy
    if (maxBytes === undefined || !this.#rules.of(namespace).isInShare) return
    const overBytes = this.#rules.shareBytesIn(this.estimate.ruleUses()) - maxBytes
    if (overBytes < Math.max(maxBytes, MIN_OVERDRAFT_BYTES)) return
    throw new CacheError('unavailable', 'assets.reader_share is full until eviction has caught up')
  }

  noteWrite(namespace: string, bytes: number, logicalBytes: number): void {
    this.estimate.noteWrite(namespace, bytes, logicalBytes)
    this.#lastWriteMs = this.bucket.nowMs()
  }

  /** Starts whatever chore this state calls for. */
  consider(snapshot: Snapshot): void {
    if (this.#chore || this.shared.isLeased(snapshot) || performance.now() < this.#retryAt) return
    const chore = this.#isScanDue(snapshot) ? this.#scan(snapshot) : this.#reportIfDue(snapshot)
    this.#chore = chore
      .catch((error) => {
        this.#retryAt = performance.now() + RETRY_MS
        if (!this.#closing.signal.aborted)
          this.events.warning(`eviction failed: ${messageOf(error)}`)
      })
      .finally(() => {
        this.#chore = undefined
      })
  }

  async close(): Promise<void> {
    this.#closing.abort()
    await this.#chore
    if (!this.shared.isUp || this.estimate.unreported[0].entries === 0) return
    await this.shared
      .fresh()
      .then((snapshot) => (this.shared.isLeased(snapshot) ? undefined : this.#report(snapshot)))
      .catch(() => {}) // The next scan counts them.
  }

  #isScanDue({ state }: Snapshot): boolean {
    const { highWatermark, intervalMs } = this.policy
    const sinceScanMs = this.bucket.nowMs() - state.scanStartedMs
    const uses = this.estimate.ruleUses()
    const writersBytes = this.estimate.usage().storedBytes - this.#rules.shareBytesIn(uses)
    const sizes = [writersBytes, ...uses.map(({ storedBytes }) => storedBytes)]
    return (
      state.holder !== undefined || // It died in the middle of a run.
      this.#isOverShare(sizes, highWatermark) ||
      this.#rules.all.some(({ match }) => !censusOf(state, match)) ||
      sinceScanMs > Math.max(intervalMs, state.scanTookMs / MAX_SCANNING_SHARE)
    )
  }

  #isOverShare(sizesBytes: number[], share: number): boolean {
    return this.#limitsBytes.some((limitBytes, at) => (sizesBytes[at] ?? 0) > limitBytes * share)
  }

  async #reportIfDue(snapshot: Snapshot): Promise<void> {
    const { unreported } = this.estimate
    const sizes = unreported.map(({ bytes }) => bytes)
    const isDue =
      this.#isOverShare(sizes, REPORTED_SHARE) || performance.now() - this.#reportedAt > REPORT_MS
    if (unreported[0].entries > 0 && isDue) await this.#report(snapshot)
  }

  async #report({ state, version }: Snapshot): Promise<void> {
    const counted = structuredClone(this.estimate.unreported)
    const isScanned = this.#lastWriteMs < state.scanStartedMs
    const sizes = isScanned ? {} : this.estimate.withWrites(state, counted)
    const next = { ...state, ...sizes, expansion: expansionOf(state, counted) }
    // If another replica was quicker, the next state that we read brings another try.
    if ((await this.shared.write(next, version)) !== undefined) await this.#settle(counted)
  }

  async #settle(counted: Sums): Promise<void> {
    await this.shared.fresh().catch(() => {})
    this.estimate.settle(counted)
    this.#reportedAt = performance.now()
  }

  async #scan(snapshot: Snapshot): Promise<void> {
    const lease = await Lease.take(this.shared, snapshot)
    if (!lease) return
    const { bucket, policy, events } = this
    const counted = structuredClone(this.estimate.unreported)
    const scanStartedMs = bucket.nowMs()
    const signal = AbortSignal.any([lease.signal, this.#closing.signal])
    const run = new EvictionRun(bucket, policy, lease, events, signal)
    try {
      await lease.release({
        ...this.estimate.withScan(snapshot.state, await run.run()),
        expansion: expansionOf(snapshot.state, counted),
        scanStartedMs,
        scanTookMs: run.listingMs,
      })
    } catch (error) {
      // After a delete that failed, its range must stay closed until the lease has run out.
      if (lease.state.deleting) lease.drop()
      else await lease.release({}).catch(() => {})
      throw error
    }
    await this.#settle(counted)
    await bucket.sweep()
    const { count, reason } = run.refused
    if (count > 0) throw new Error(`${bucket.title} would not delete ${count} objects (${reason})`)
  }
}

function expansionOf({ bytes, expansion }: State, [written]: Sums): number {
  return (bytes * expansion + written.logicalBytes) / (bytes + written.bytes) || 1
}
