import { randomBytes } from 'node:crypto'
import { coalesced } from '../../concurrency/coalesced.js'
import { orUndefined } from '../../errors.js'
import { readUpTo } from '../../net/bounded-read.js'
import { backoffMs } from '../../net/retry.js'
import type { Reports } from '../reports.js'
import { LOOP_STATUS, PEER, TOO_FAR_STATUS, VIA } from '../wire/headers.js'
import { AFTER, type News, newsSchema } from '../wire/news.js'
import { answeredByAnother, failureFor, isRefusal, UpstreamFailure } from './failure.js'
import type { Link } from './link.js'

/** `bazel` is any cache that has /ac and /cas. */
export type Dialect = 'aria' | 'bazel'

/** It hears the outcome of each probe before the upstream is used. Neither call may reject. */
export interface Listener {
  readonly cursor: string
  /** Only an aria-cache has news. */
  heard(news: News | undefined, leadMs: number): Promise<void>
  refused(): Promise<void>
}

const PROBE_MS = { first: 250, most: 4000, afterSlow: 5000, afterDoubt: 1000 }
/** While all is well it is half of `max_age`, so that no lookup waits for one, within these bounds. */
const HEALTHY_MS = { least: 1000, most: 30_000 }
/** The whole log of removals, with what each says of the follower. */
const MAX_STATUS_BYTES = 8 * 1024 * 1024
/** Well within the time that whoever asked us will wait. */
const PASS_ON_MS = 2000
const MAX_CHAIN = 8

/**
 * Finds out what the upstream is, and whether to ask it. In trouble it gets only probes, so that no
 * build waits for it twice. It is probed before its first use and after each trouble, so the link
 * that would close a loop always sees that first.
 */
export class Health {
  dialect: Dialect | undefined
  trouble: UpstreamFailure | undefined
  lastFailure: UpstreamFailure | undefined
  /** How far an aria-cache's clock is ahead of ours. It is 0 for as long as that may be so. */
  leadMs = 0
  /** A write from before then has waited through an outage or a restart. */
  usableSinceMs = Infinity
  listener: Listener | undefined
  /** Called whenever a probe has gone well. */
  onUsable = (): void => {}
  #firstProbe: Promise<void> | undefined
  #timer: NodeJS.Timeout | undefined
  #probeAtMs = Infinity
  /** Since the last probe that went well. */
  #troubles = 0
  #answeredMs = 0
  #hasDoubt = false
  readonly #openedMs = Date.now()
  #isStopped = false
  /** When the last probe that went well began. */
  #heardMs = -Infinity
  readonly #probe = coalesced(() => this.#probeOnce())

  constructor(
    private readonly link: Link,
    private readonly maxAgeMs: number,
    private readonly reports: Reports,
  ) {}

  get isUsable(): boolean {
    return this.dialect !== undefined && !this.trouble
  }

  /** Starts the probes, if need be, and throws while the upstream is not to be asked. */
  async checkUsable(): Promise<void> {
    this.#firstProbe ??= this.#probe()
    await this.#firstProbe
    if (this.trouble) throw this.trouble
  }

  /** Probes, unless it has lately or the upstream is in trouble. Resolves to when it was last heard. */
  async heardWithin(ms: number): Promise<number> {
    const oldestMs = performance.now() - ms
    this.#firstProbe ??= this.#probe()
    await this.#firstProbe
    if (this.#heardMs <= oldestMs && !this.trouble) await this.#probe()
    return this.#heardMs
  }

  answered(): void {
    this.#answeredMs = performance.now()
  }

  /** A lookup got no answer. That is trouble unless another was answered meanwhile. */
  unanswered(failure: UpstreamFailure, sinceMs: number): void {
    if (this.#answeredMs > sinceMs || this.trouble) this.doubt(failure)
    else this.#setTrouble(failure)
  }

  /** A failure that may be one request's alone. The next probe decides. */
  doubt(failure: UpstreamFailure): void {
    if (this.trouble || this.#isStopped) return
    this.#hasDoubt = true
    this.lastFailure = failure
    this.reports.failed(failure)
    if (this.#probeAtMs > performance.now() + PROBE_MS.afterDoubt)
      this.#probeIn(PROBE_MS.afterDoubt)
  }

  /** Passes on the probe of a server in front of us. Resolves to the status that refuses it, if any. */
  async passOn(via: readonly string[]): Promise<number | undefined> {
    if (via.includes(this.link.id)) return LOOP_STATUS
    if (via.length >= MAX_CHAIN) return TOO_FAR_STATUS
    const headers = { [VIA]: [...via, this.link.id].join(',') }
    const answer = await this.link
      .request({ method: 'GET', path: '/status', headers, answerMs: PASS_ON_MS })
      .catch(() => undefined) // Once it is back, it probes for itself.
    answer?.close()
    // A chain that is too long is its first server's trouble alone. Any reader can make one up.
    if (answer?.status === LOOP_STATUS && !this.trouble) this.#setTrouble(loop())
    return answer && isRefusedChain(answer.status) ? answer.status : undefined
  }

  /** Resolves once no probe is under way. */
  stop(): Promise<void> {
    this.#isStopped = true
    clearTimeout(this.#timer)
    return this.#probe()
  }

  async #probeOnce(): Promise<void> {
    if (this.#isStopped) return
    const startMs = performance.now()
    this.link.rereadToken()
    try {
      const { dialect, news } = await this.#ask()
      await this.listener?.heard(news, this.leadMs)
      if (!this.isUsable) this.usableSinceMs = this.trouble ? Date.now() : this.#openedMs
      this.dialect = dialect
    } catch (error) {
      if (isRefusal(error)) await this.listener?.refused()
      const failure = error as UpstreamFailure
      // On a line that our own downloads fill, a probe is late too.
      const isLate = failure.reason === 'slow' && this.isUsable && this.#answeredMs > startMs
      return isLate ? this.#probeIn(PROBE_MS.afterSlow) : this.#setTrouble(failure)
    }
    if (this.trouble) this.reports.troubleChanged(undefined)
    this.trouble = undefined
    this.#heardMs = startMs
    this.#troubles = 0
    this.#probeIn(Math.min(Math.max(this.maxAgeMs / 2, HEALTHY_MS.least), HEALTHY_MS.most))
    this.onUsable()
  }

  async #ask(): Promise<{ dialect: Dialect; news?: News }> {
    const askedMs = Date.now()
    const headers = { [AFTER]: this.listener?.cursor ?? '' }
    const answer = await this.link.request({ method: 'GET', path: '/status', headers })
    const isOurs = answer.status === 200 && answer.headers[PEER] !== undefined
    const text = isOurs
      ? String(await readUpTo(answer.chunks, MAX_STATUS_BYTES))
      : void answer.close()
    if (isRefusedChain(answer.status)) throw loop()
    if (answer.status >= 500) throw failureFor('GET', answer.status)
    if (!isOurs && (this.dialect === 'aria' || answer.headers[PEER])) {
      const failure = failureFor('GET', answer.status)
      throw isRefusal(failure) ? failure : answeredByAnother(answer.status)
    }
    const news = orUndefined(() => newsSchema.parse(JSON.parse(text ?? '').News))
    if (news) {
      // It has read its clock at some moment between our two readings.
      const [least, most] = [news.nowMs - Date.now() - 1, news.nowMs - askedMs + 1]
      this.leadMs = Math.min(Math.max(this.leadMs, least), most)
    }
    const isInDoubt = this.trouble || this.#hasDoubt
    this.#hasDoubt = false
    if (!isOurs || isInDoubt) await this.#checkLookUp(isOurs)
    return { dialect: isOurs ? 'aria' : 'bazel', news }
  }

  async #checkLookUp(isOurs: boolean): Promise<void> {
    const path = `/cas/${randomBytes(32).toString('hex')}`
    const { status, close } = await this.link.request({ method: 'HEAD', path })
    close()
    // Our token may be for namespaces below this one.
    if (status === 404 || status === 204 || (isOurs && status === 403)) return
    if (status !== 200) throw failureFor('HEAD', status)
    throw new UpstreamFailure('corrupt', 'it claims to have any key, so it is not a cache')
  }

  #setTrouble(failure: UpstreamFailure): void {
    if (this.#isStopped) return
    if (failure.message !== this.trouble?.message) this.reports.troubleChanged(failure)
    this.trouble = this.lastFailure = failure
    const retryMs = backoffMs(PROBE_MS.first, this.#troubles++, PROBE_MS.most)
    this.#probeIn(failure.reason === 'slow' ? PROBE_MS.afterSlow : retryMs)
  }

  #probeIn(ms: number): void {
    clearTimeout(this.#timer)
    this.#probeAtMs = performance.now() + ms
    if (!this.#isStopped) this.#timer = setTimeout(() => this.#probe(), ms).unref()
  }
}

function isRefusedChain(status: number): boolean {
  return status === LOOP_STATUS || status === TOO_FAR_STATUS
}

function loop(): UpstreamFailure {
  return new UpstreamFailure('loop', `the upstreams form a loop, or a chain of over ${MAX_CHAIN}`)
}
