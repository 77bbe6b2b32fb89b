/**
 * The one HTTP client. It is built on node:http, since loading undici would more than double the
 * time of a command's remote hit.
 */
import type { ClientRequest, OutgoingHttpHeaders, RequestOptions } from 'node:http'
import { pipeline } from 'node:stream'
import { systemCode } from '../errors.js'
import { basicAuth } from './addresses.js'
import { Answer } from './answer.js'
import { Connector, type Dialling } from './connector.js'
import { causeOf, NetFailure, NoConnection, silence } from './failure.js'
import { Pool, type Way } from './pool.js'
import { type ProxyServer, proxyFor } from './proxies.js'
import type { NetSettings } from './settings.js'
import { proxyHeaders, TunnelDeclined, wantsPassword } from './tunnels.js'

const http = process.getBuiltinModule('node:http')

export interface ClientOptions extends Dialling {
  /** How long to keep an unused connection. Without it, each request has its own. */
  idleMs?: number
  /** For a caller that must know of every attempt. */
  neverResends?: boolean
  parsing?: Pick<RequestOptions, 'insecureHTTPParser' | 'maxHeaderSize'>
}

export interface Request {
  method?: string
  /** Its user and password are sent, unless the headers have an `authorization`. */
  url: URL
  /** In place of the URL's path and query, and sent exactly as it is. */
  path?: string
  headers?: OutgoingHttpHeaders
  body?: string | Uint8Array | AsyncIterable<Uint8Array>
  /** How long nothing may move, in either direction. */
  stallMs: number
  /** How long the answer may take to begin, whatever moves. */
  answerMs?: number
  /** It also ends the answer. */
  signal?: AbortSignal
}

/** It follows no redirect, decodes no body, and leaves statuses to the caller. */
export class HttpClient {
  readonly #connector: Connector
  readonly #pool: Pool
  /** By origin: the proxy that has declined a tunnel to it. */
  readonly #forwarders = new Map<string, ProxyServer>()
  readonly #connecting = new Set<AbortController>()
  #isClosed = false

  constructor(
    way: NetSettings | Connector,
    private readonly options: ClientOptions = {},
  ) {
    const { idleMs: timeout } = options
    this.#connector = way instanceof Connector ? way : new Connector(way)
    this.#pool = new Pool({ keepAlive: timeout !== undefined, timeout, maxFreeSockets: 256 })
  }

  /** Resolves once the answer's headers are there, and otherwise throws a NetFailure. */
  async request(request: Request): Promise<Answer> {
    const { url } = request
    const forwarder = this.#forwarders.get(url.origin)
    if (forwarder) return this.#forward(request, forwarder)
    try {
      return await this.#send(request, undefined)
    } catch (error) {
      // A tunnel comes first, since a proxy neither caches nor alters what goes through one.
      const isDeclined = error instanceof NoConnection && error.cause instanceof TunnelDeclined
      const proxy =
        isDeclined && url.protocol === 'http:' && proxyFor(url, this.#connector.settings)
      if (!proxy) throw error
      return this.#forward(request, proxy)
    }
  }

  /** Cuts all that is under way, and fails what comes later. */
  close(): void {
    this.#isClosed = true
    for (const connecting of this.#connecting) connecting.abort(new Error('we are stopping'))
    this.#pool.destroy()
  }

  async #forward(request: Request, proxy: ProxyServer): Promise<Answer> {
    // A copy in the proxy's cache could outlive a purge.
    const headers = { ...request.headers, 'cache-control': 'no-cache', ...proxyHeaders(proxy) }
    const answer = await this.#send({ ...request, headers }, proxy)
    // It may be a proxy that only tunnels, and had a bad moment.
    if ([400, 405, 501].includes(answer.status)) this.#forwarders.delete(request.url.origin)
    else this.#forwarders.set(request.url.origin, proxy)
    if (answer.status !== 407) return answer
    answer.close()
    throw new NoConnection('lasting', `${proxy.name}: ${wantsPassword(proxy).message}`)
  }

  #send(request: Request, forwarder: ProxyServer | undefined): Promise<Answer> {
    const { method = 'GET', url, path = url.pathname + url.search, body, stallMs } = request
    const { answerMs, signal } = request
    const authorization = basicAuth(url)
    const isStream = typeof body === 'object' && Symbol.asyncIterator in body
    return new Promise((resolve, reject) => {
      if (this.#isClosed) throw new NoConnection('lasting', 'we are stopping')
      if (signal?.aborted) throw new NetFailure('silent', 'its time was up')
      let connecting: AbortController | undefined
      let answer: Answer | undefined
      const way: Way = {
        route: forwarder?.name ?? url.origin,
        open: () => {
          connecting = new AbortController()
          return this.#open(request, forwarder, connecting)
        },
      }
      const outgoing: ClientRequest = http.request({
        ...this.options.parsing,
        ...way,
        agent: this.#pool,
        method,
        path: forwarder ? url.origin + path : path,
        headers: { host: url.host, ...(authorization && { authorization }), ...request.headers },
      })
      const cut = (failure: NetFailure): void => {
        // Node would drop what is unread, and then end the body as if it were whole.
        answer?.stream.destroy(failure)
        if (connecting && this.#connecting.has(connecting)) connecting.abort(failure)
        else outgoing.destroy(failure)
      }
      const timer = answerMs && setTimeout(() => cut(silence(answerMs)), answerMs)
      if (signal) {
        const onAbort = (): void => cut(new NetFailure('silent', 'it did not answer in time'))
        signal.addEventListener('abort', onAbort)
        outgoing.on('close', () => signal.removeEventListener('abort', onAbort))
      }
      // Not before, so that a stream is still whole if no connection comes about.
      outgoing.on('socket', () => {
        outgoing.setTimeout(stallMs, () => answer || cut(silence(stallMs)))
        if (isStream) pipeline(body, outgoing, (error) => error && outgoing.destroy(error))
      })
      outgoing.on('response', (response) => {
        clearTimeout(timer)
        answer = new Answer(response, outgoing, stallMs)
        resolve(answer)
      })
      // Without this, Node closes the connection and reports neither an answer nor an error.
      outgoing.on('upgrade', (_, socket) => {
        clearTimeout(timer)
        socket.destroy()
        reject(new NetFailure('lasting', 'it answered 101, for a protocol that is not HTTP'))
      })
      outgoing.on('error', (cause) => {
        clearTimeout(timer)
        if (answer) return
        // A server may close a connection that we have kept, just as we use that again.
        const wasStale = outgoing.reusedSocket && /^E(CONNRESET|PIPE)$/.test(`${systemCode(cause)}`)
        if (wasStale && !isStream && !this.options.neverResends)
          return resolve(this.#send(request, forwarder))
        if (cause instanceof NetFailure) return reject(cause)
        const kind = /^(HPE|ERR_SSL)_/.test(`${systemCode(cause)}`) ? 'lasting' : 'passing'
        reject(new NetFailure(kind, `the connection failed (${causeOf(cause)})`, { cause }))
      })
      if (!isStream) outgoing.end(body)
    })
  }

  #open({ url, stallMs }: Request, forwarder: ProxyServer | undefined, ending: AbortController) {
    const timer = setTimeout(() => ending.abort(silence(stallMs)), stallMs)
    this.#connecting.add(ending)
    const opening = forwarder
      ? this.#connector.connectToProxy(forwarder, ending.signal)
      : this.#connector.connect(url, ending.signal, this.options)
    return opening.finally(() => {
      clearTimeout(timer)
      this.#connecting.delete(ending)
    })
  }
}
