import { LRUCache } from 'lru-cache'
import type { Cache } from '../../cache/cache.js'
import type { Caller } from '../../cache/caller.js'
import { coalesced } from '../../concurrency/coalesced.js'
import { yieldIfBusy } from '../../concurrency/pacing.js'
import { within } from '../../concurrency/patience.js'
import { RateLimiter } from '../../concurrency/rate-limiter.js'
import { Semaphore } from '../../concurrency/semaphore.js'
import type { Digest } from '../../content/digest.js'
import type { Metrics } from '../../telemetry/metrics.js'
import type { BuildService } from '../build-service.js'
import { MAX_LOG_BYTES } from '../log/entries.js'
import type { BuildFacts, Sender } from '../news.js'
import { reportsOf } from './reports.js'
import { storedCommand } from './stored-command.js'
import { type Origin, TrafficBuffer } from './traffic-buffer.js'

type What = 'traffic' | 'events' | 'log'
type Reason = 'full' | 'too-frequent' | 'too-large' | 'malformed' | 'failed'
/** A caller whose request may be over. */
type Reader = Omit<Caller, 'work'>

const REPORT_MS = 500
/** How long a flush waits for the blobs that are being read. */
const READS_MS = 500
/** Of the event loop's time since the last report. */
const BUSY_SHARE = 0.3
const [COMMAND_LANES, MAX_OPEN_READS] = [8, 5000]
/** For each credential. A log costs the records a thread. */
const [BUILDS_PER_MINUTE, LOGS_PER_MINUTE] = [12_000, 300]

/** Takes what one worker learns of builds to the records. None of it fails or holds up a request. */
export class BuildCapture {
  readonly traffic = new TrafficBuffer({
    waiting: (isUrgent) => this.#schedule(isUrgent),
    dropped: () => this.countDrop('traffic', 'full'),
  })
  readonly #report = coalesced(() => this.#send())
  readonly #dropped: ReturnType<Metrics['counter']>
  readonly #commandLanes = new Semaphore(COMMAND_LANES)
  readonly #reads = new Set<Promise<void>>()
  readonly #newBuilds = new RateLimiter(BUILDS_PER_MINUTE, 'builds')
  readonly #newLogs = new RateLimiter(LOGS_PER_MINUTE, 'execution logs')
  /** By build and credential: whether it came within the limit. */
  readonly #admitted = new LRUCache<string, boolean>({ max: 5000 })
  #timer: NodeJS.Timeout | undefined
  #loopTimes = performance.eventLoopUtilization()

  constructor(
    private readonly builds: BuildService,
    private readonly cache: Pick<Cache, 'blobs' | 'memory'>,
    metrics: Metrics,
  ) {
    const help = 'Calls, events and logs of builds that a worker did not pass on to be recorded'
    this.#dropped = metrics.counter('build_capture_dropped_total', help, 'what', 'reason')
  }

  countDrop(what: What, reason: Reason): void {
    this.#dropped.inc({ what, reason })
  }

  addFacts(sender: Sender, facts: BuildFacts): void {
    if (this.#admits('events', sender))
      this.builds.addFacts(sender, facts).catch(() => this.countDrop('events', 'failed'))
  }

  /** Resolves once the primary has the log. */
  async addLog(sender: Sender, log: Buffer): Promise<void> {
    if (this.#admitsLog(sender)) await this.#passOn(sender, log)
  }

  /** Passes on a log that is in the cache, if it is. */
  readLog(sender: Sender, reader: Reader, digest: Digest): void {
    const read = () =>
      this.#reading(reader, async (caller) => {
        const held = await this.cache.blobs.hold(caller, digest, MAX_LOG_BYTES)
        try {
          if (!held || !this.#admitsLog(sender)) return
          // For its copy on the way to the primary.
          await caller.work.take(held.plain.length)
          await this.#passOn(sender, held.plain)
        } finally {
          held?.close()
        }
      })
    if (!this.#later('log', read)) this.countDrop('log', 'full')
  }

  /** Adds a writer's Action and Command to its traffic. */
  readCommand(origin: Origin, action: Digest, reader: Reader): void {
    const read = async (): Promise<void> => {
      const facts = await this.#reading(reader, (caller) =>
        storedCommand(this.cache.blobs, caller, action),
      )
      if (facts) this.traffic.addAction(origin, action.hash, { facts })
    }
    if (!this.#later('traffic', () => this.#commandLanes.run(read))) this.traffic.addDrop(origin)
  }

  /** Resolves once the primary has all figures of the calls that are over. */
  async flush(): Promise<void> {
    if (this.#reads.size > 0) await within(READS_MS, Promise.all(this.#reads), () => {})
    await this.#report()
  }

  async close(): Promise<void> {
    await this.flush()
    clearTimeout(this.#timer)
  }

  #schedule(isUrgent: boolean): void {
    if (isUrgent) void this.#report()
    else this.#timer ??= setTimeout(this.#report, REPORT_MS).unref()
  }

  async #send(): Promise<void> {
    clearTimeout(this.#timer)
    this.#timer = undefined
    const { utilization } = performance.eventLoopUtilization(this.#loopTimes)
    this.#loopTimes = performance.eventLoopUtilization()
    for (const build of this.traffic.take(utilization > BUSY_SHARE)) {
      const { sender } = build.heading
      if (!this.#admits('traffic', sender)) continue
      for (const report of reportsOf(build)) {
        await this.builds
          .addTraffic(sender.credential, report)
          .catch(() => this.countDrop('traffic', 'failed'))
        await yieldIfBusy()
      }
    }
  }

  #passOn(sender: Sender, log: Buffer): Promise<void> {
    return this.builds.addLog(sender, log).catch(() => this.countDrop('log', 'failed'))
  }

  #reading<Result>(reader: Reader, read: (caller: Caller) => Promise<Result>): Promise<Result> {
    return this.cache.memory.run(reader.name, (work) => read({ ...reader, work }))
  }

  /** Returns false if too many are under way. */
  #later(what: What, read: () => Promise<void>): boolean {
    if (this.#reads.size >= MAX_OPEN_READS) return false
    const reading = read()
      .catch(() => this.countDrop(what, 'failed'))
      .finally(() => this.#reads.delete(reading))
    this.#reads.add(reading)
    return true
  }

  #admits(what: What, { buildId, credential }: Sender): boolean {
    const key = `${buildId} ${credential}`
    const isAdmitted = this.#admitted.get(key) ?? isWithin(this.#newBuilds, credential)
    this.#admitted.set(key, isAdmitted)
    if (!isAdmitted) this.countDrop(what, 'too-frequent')
    return isAdmitted
  }

  #admitsLog(sender: Sender): boolean {
    if (isWithin(this.#newLogs, sender.credential)) return this.#admits('log', sender)
    this.countDrop('log', 'too-frequent')
    return false
  }
}

function isWithin(limiter: RateLimiter, credential: string): boolean {
  try {
    limiter.take(credential)
    return true
  } catch {
    return false
  }
}
