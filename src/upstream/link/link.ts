import { randomBytes } from 'node:crypto'
import type { IncomingHttpHeaders, OutgoingHttpHeaders } from 'node:http'
import { blake3Of } from '../../content/blake3.js'
import { messageOf, systemCode } from '../../errors.js'
import { NetFailure } from '../../net/failure.js'
import { HttpClient } from '../../net/http-client.js'
import { netSettingsOf } from '../../net/settings.js'
import type { Reports } from '../reports.js'
import { NO_FALLBACKS, VIA } from '../wire/headers.js'
import { UpstreamFailure } from './failure.js'

/** A build waits for a lookup, and some clients give up after 10 seconds. */
const ANSWER_MS = 5000
const STALL_MS = 10_000
/** The upstream may have to evict before it takes an upload, and nobody waits for one. */
const UPLOAD_STALL_MS = 60_000
/** Below what load balancers usually allow an idle connection. */
const IDLE_MS = 50_000

export interface Request {
  method: 'GET' | 'HEAD' | 'POST' | 'PUT' | 'DELETE'
  /** Below the URL's own. */
  path: string
  headers?: OutgoingHttpHeaders
  body?: Buffer | AsyncIterable<Buffer>
  answerMs?: number
}

/** Whoever gets one must read its `chunks` to their end, or close it. */
export interface Answer {
  status: number
  headers: IncomingHttpHeaders
  chunks: AsyncIterable<Buffer>
  close(): void
}

/** The connections to the upstream. Each failure of theirs is an UpstreamFailure. */
export class Link {
  /** Stands for this server in the upstream's search for a loop. */
  readonly id = randomBytes(8).toString('hex')
  readonly #url: URL
  readonly #client = new HttpClient(netSettingsOf(), { idleMs: IDLE_MS })
  #token: string | undefined

  constructor(
    url: string,
    private readonly readToken: () => string | undefined,
    private readonly reports: Reports,
  ) {
    this.#url = new URL(url)
    this.#token = readToken()
  }

  get hasCredential(): boolean {
    return Boolean(this.#token || this.#url.username)
  }

  /** Tells one credential from the next. It is too short to give either away. */
  get credentialId(): string {
    return blake3Of(this.#token ?? this.#url.username).slice(0, 4)
  }

  /** Returns whether it has changed. */
  rereadToken(): boolean {
    const earlier = this.#token
    try {
      this.#token = this.readToken()
    } catch (error) {
      this.reports.warn("keeping the upstream's token", error)
    }
    return this.#token !== earlier
  }

  async request(request: Request): Promise<Answer> {
    const { method, path, headers, body, answerMs = ANSWER_MS } = request
    const token = this.#token
    const credential = token && { authorization: `Bearer ${token}` }
    // Nothing moves while an answer is being prepared.
    const waits = { stallMs: Math.max(STALL_MS, answerMs), answerMs }
    const answer = await this.#client
      .request({
        method,
        url: this.#url,
        path: this.#url.pathname.replace(/\/+$/, '') + path,
        headers: { [VIA]: this.id, [NO_FALLBACKS]: 1, ...credential, ...headers },
        body,
        ...(method === 'PUT' ? { stallMs: UPLOAD_STALL_MS } : waits),
      })
      .catch(throwAsFailure)
    const close = (): void => answer.close()
    // A token that has merely been replaced must not pass for one that is revoked.
    if (
      answer.status === 401 &&
      method !== 'PUT' &&
      (token !== this.#token || this.rereadToken())
    ) {
      close()
      return this.request(request)
    }
    async function* chunks(): AsyncGenerator<Buffer> {
      try {
        yield* answer.chunks()
      } catch (error) {
        throwAsFailure(error)
      }
    }
    return { status: answer.status, headers: answer.headers, chunks: chunks(), close }
  }

  /** Cuts all that is under way. */
  close(): void {
    this.#client.close()
  }
}

function throwAsFailure(error: unknown): never {
  const isSlow = error instanceof NetFailure && error.kind === 'silent'
  const cause = error instanceof NetFailure ? error.cause : undefined
  throw new UpstreamFailure(isSlow ? 'slow' : 'down', messageOf(error), {
    fault: systemCode(cause),
  })
}
