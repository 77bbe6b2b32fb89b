import { randomBytes } from 'node:crypto'
import type { IncomingHttpHeaders, OutgoingHttpHeaders } from 'node:http'
import { messageOf } from '../../errors.js'
import { NetFailure } from '../../net/failure.js'
import { HttpClient } from '../../net/http-client.js'
import { netSettingsOf } from '../../net/settings.js'
import { UpstreamFailure } from './failure.js'
import { VIA } from '../wire/headers.js'

/** A build waits for a lookup, and some clients give up after 10 seconds. */
const ANSWER_MS = 5000
const STALL_MS = 10_000
/** The upstream may have to evict before it takes an upload, and nobody waits for one. */
const UPLOAD_STALL_MS = 60_000
/** Below what load balancers usually allow an idle connection. */
const IDLE_MS = 50_000

export interface Request {
  method: 'GET' | 'HEAD' | 'POST' | 'PUT'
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
  /** Without a user and a password. */
  readonly shownUrl: string
  token: string | undefined
  readonly #url: URL
  readonly #basePath: string
  readonly #client = new HttpClient(netSettingsOf(), { idleMs: IDLE_MS })

  constructor(url: string) {
    this.#url = new URL(url)
    this.#basePath = this.#url.pathname.replace(/\/+$/, '')
    this.shownUrl = this.#url.origin + this.#basePath
  }

  async request({ method, path, headers, body, answerMs = ANSWER_MS }: Request): Promise<Answer> {
    const credential = this.token && { authorization: `Bearer ${this.token}` }
    const answer = await this.#client
      .request({
        method,
        url: this.#url,
        path: this.#basePath + path,
        headers: { [VIA]: this.id, ...credential, ...headers },
        body,
        ...(method === 'PUT' ? { stallMs: UPLOAD_STALL_MS } : { stallMs: STALL_MS, answerMs }),
      })
      .catch(throwAsFailure)
    async function* chunks(): AsyncGenerator<Buffer> {
      try {
        yield* answer.chunks()
      } catch (error) {
        throwAsFailure(error)
      }
    }
    return {
      status: answer.status,
      headers: answer.headers,
      chunks: chunks(),
      close: () => answer.close(),
    }
  }

  /** Cuts all that is under way. */
  close(): void {
    this.#client.close()
  }
}

function throwAsFailure(error: unknown): never {
  const isSlow = error instanceof NetFailure && error.kind === 'silent'
  throw new UpstreamFailure(isSlow ? 'slow' : 'down', messageOf(error))
}
