import { randomBytes } from 'node:crypto'
import http from 'node:http'
import https from 'node:https'
import { pipeline } from 'node:stream/promises'
import { urlToHttpOptions } from 'node:url'
import { watched } from '../../concurrency/patience.js'
import { messageOf, systemCode } from '../../errors.js'
import { UpstreamFailure } from './failure.js'
import { VIA } from './wire.js'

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
  headers?: http.OutgoingHttpHeaders
  body?: Buffer | AsyncIterable<Buffer>
  answerMs?: number
}

/** Whoever gets one must read its `chunks` to their end, or close it. */
export interface Answer {
  status: number
  headers: http.IncomingHttpHeaders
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
  readonly #options: http.RequestOptions
  readonly #basePath: string
  readonly #agent: http.Agent
  #isClosed = false

  constructor(url: string) {
    const parsed = new URL(url)
    this.#basePath = parsed.pathname.replace(/\/+$/, '')
    this.shownUrl = parsed.origin + this.#basePath
    const { Agent } = parsed.protocol === 'https:' ? https : http
    this.#agent = new Agent({ keepAlive: true, timeout: IDLE_MS })
    const { protocol, hostname, port, auth } = urlToHttpOptions(parsed)
    this.#options = { protocol, hostname, port, auth, agent: this.#agent }
  }

  request(request: Request): Promise<Answer> {
    const { method, path, body, answerMs = ANSWER_MS } = request
    const credential = this.token && { authorization: `Bearer ${this.token}` }
    const headers = { [VIA]: this.id, ...credential, ...request.headers }
    return new Promise((resolve, reject) => {
      if (this.#isClosed) throw new UpstreamFailure('down', 'this server is stopping')
      const outgoing = http.request({
        ...this.#options,
        method,
        path: this.#basePath + path,
        headers,
      })
      const giveUp = (ms: number): void => void outgoing.destroy(tooSlow(ms))
      const timer = method === 'PUT' ? undefined : setTimeout(giveUp, answerMs, answerMs)
      if (!timer) outgoing.setTimeout(UPLOAD_STALL_MS, () => giveUp(UPLOAD_STALL_MS))
      const isStream = body !== undefined && !Buffer.isBuffer(body)
      let isAnswered = false
      outgoing.on('response', (response) => {
        isAnswered = true
        clearTimeout(timer)
        resolve(answerOf(response, outgoing))
      })
      outgoing.on('error', (error) => {
        clearTimeout(timer)
        // It may close a connection that we have kept, just as we use that again.
        const wasClosed =
          outgoing.reusedSocket && /^(ECONNRESET|EPIPE)$/.test(String(systemCode(error)))
        if (wasClosed && !isStream && !isAnswered) resolve(this.request(request))
        else reject(asFailure(error))
      })
      if (isStream) pipeline(body, outgoing).catch((error) => outgoing.destroy(error))
      else outgoing.end(body)
    })
  }

  /** Cuts all that is under way. */
  close(): void {
    this.#isClosed = true
    this.#agent.destroy()
  }
}

function answerOf(response: http.IncomingMessage, outgoing: http.ClientRequest): Answer {
  const { statusCode: status = 0, headers } = response
  response.on('error', () => {}) // Whoever reads it hears of that.
  function close(): void {
    // Reading what is left of a short answer keeps the connection.
    const isShort = outgoing.method === 'HEAD' || Number(headers['content-length']) <= 64 * 1024
    if (!outgoing.writableEnded || !(isShort || response.complete)) outgoing.destroy()
    else if (!response.destroyed) response.setTimeout(STALL_MS, () => outgoing.destroy()).resume()
  }
  return { status, headers, chunks: chunksIn(response), close }
}

async function* chunksIn(response: http.IncomingMessage): AsyncGenerator<Buffer> {
  try {
    yield* watched<Buffer>(response, STALL_MS, () => response.destroy(tooSlow(STALL_MS)))
  } catch (error) {
    throw asFailure(error)
  }
}

function tooSlow(ms: number): UpstreamFailure {
  return new UpstreamFailure('slow', `it sent nothing for ${ms / 1000} s`)
}

function asFailure(error: unknown): UpstreamFailure {
  if (error instanceof UpstreamFailure) return error
  const cause = messageOf(error).replace(/\s+/g, ' ').trim() || systemCode(error)
  return new UpstreamFailure('down', `the connection failed (${cause})`)
}
