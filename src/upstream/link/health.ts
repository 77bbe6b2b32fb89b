import { randomBytes } from 'node:crypto'
import { messageOf } from '../../errors.js'
import { readUpTo } from '../../net/bounded-read.js'
import { answeredByAnother, failureFor, type UpstreamEvents, UpstreamFailure } from './failure.js'
import type { Link } from './link.js'
import { LOOP_STATUS, PEER, TOO_FAR_STATUS, VIA } from '../wire/headers.js'

/** `peer` knows wire.ts, `early` is an aria-cache from before that, and `bazel` has /ac and /cas. */
export type Dialect = 'peer' | 'early' | 'bazel'

const PROBE_MS = { healthy: 30_000, first: 250, most: 4000, afterSlow: 5000, afterDoubt: 1000 }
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
  /** Called whenever a probe has gone well. */
  onUsable = (): void => {}
  #firstProbe: Promise<void> | undefined
  #timer: NodeJS.Timeout | undefined
  #probeAtMs = Infinity
  #retryMs = PROBE_MS.first
  #answeredMs = 0
  #hasDoubt = false
  #isStopped = false

  constructor(
    private readonly link: Link,
    private readonly readToken: () => string | undefined,
    private readonly events: UpstreamEvents,
  ) {
    link.token = readToken()
  }

  get isUsable(): boolean {
    return this.dialect !== undefined && !this.trouble
  }

  /** Starts the probes, if need be, and throws while the upstream is not to be asked. */
  async checkUsable(): Promise<void> {
    this.#firstProbe ??= this.#probe()
    await this.#firstProbe
    if (this.trouble) throw this.trouble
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
    this.events.failed(failure)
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

  stop(): void {
    this.#isStopped = true
    clearTimeout(this.#timer)
  }

  async #probe(): Promise<void> {
    try {
      this.link.token = this.readToken()
    } catch (error) {
      this.events.warning(`keeping the upstream's token: ${messageOf(error)}`)
    }
    try {
      this.dialect = await this.#findDialect()
    } catch (error) {
      return this.#setTrouble(error as UpstreamFailure)
    }
    if (this.trouble) this.events.troubleChanged(undefined)
    this.trouble = undefined
    this.#retryMs = PROBE_MS.first
    this.#probeIn(PROBE_MS.healthy)
    this.onUsable()
  }

  async #findDialect(): Promise<Dialect> {
    const answer = await this.link.request({ method: 'GET', path: '/status' })
    const text = String(await readUpTo(answer.chunks, 4096))
    if (isRefusedChain(answer.status)) throw loop()
    if (answer.status >= 500) throw failureFor('GET', answer.status)
    const isOurs = answer.status === 200 && /^\{"CurrSize":.*"Version":/.test(text)
    const dialect = isOurs ? (answer.headers[PEER] ? 'peer' : 'early') : 'bazel'
    const wasOurs = this.dialect === 'peer' || this.dialect === 'early'
    const isRefused = answer.status === 401 || answer.status === 403
    if (wasOurs && !isOurs)
      throw isRefused ? failureFor('GET', answer.status) : answeredByAnother(answer.status)
    const isInDoubt = this.trouble || this.#hasDoubt
    this.#hasDoubt = false
    if (isOurs && !isInDoubt) return dialect

    const path = `/cas/${randomBytes(32).toString('hex')}`
    const { status, close } = await this.link.request({ method: 'HEAD', path })
    close()
    // Our token may be for namespaces below this one.
    if (status === 404 || status === 204 || (isOurs && status === 403)) return dialect
    if (status !== 200) throw failureFor('HEAD', status)
    throw new UpstreamFailure('corrupt', 'it claims to have any key, so it is not a cache')
  }

  #setTrouble(failure: UpstreamFailure): void {
    if (this.#isStopped) return
    if (failure.message !== this.trouble?.message) this.events.troubleChanged(failure)
    this.trouble = this.lastFailure = failure
    this.#probeIn(failure.reason === 'slow' ? PROBE_MS.afterSlow : this.#retryMs)
    this.#retryMs = Math.min(this.#retryMs * 2, PROBE_MS.most)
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
