import type { ClientRequest, IncomingHttpHeaders, IncomingMessage } from 'node:http'
import { watched } from '../concurrency/patience.js'
import { causeOf, NetFailure, Refusal, silence } from './failure.js'

const SHORT_BYTES = 64 * 1024

/** Whoever gets one must read its body to the end, or close it. */
export class Answer {
  readonly status: number
  readonly headers: IncomingHttpHeaders

  constructor(
    /** The body, for a reader that watches over it. Others use `chunks`. */
    readonly stream: IncomingMessage,
    private readonly request: ClientRequest,
    private readonly stallMs: number,
  ) {
    this.status = stream.statusCode ?? 0
    this.headers = stream.headers
    stream.on('error', () => {}) // Whoever reads it hears of that.
  }

  /** It throws a NetFailure if the body breaks off or stalls. */
  async *chunks(): AsyncGenerator<Buffer> {
    const { stream, stallMs } = this
    try {
      yield* watched<Buffer>(stream, stallMs, () => stream.destroy(silence(stallMs)))
    } catch (cause) {
      if (cause instanceof NetFailure) throw cause
      throw new NetFailure('passing', `its answer broke off (${causeOf(cause)})`, { cause })
    }
  }

  /** The error for an unwanted status, with the start of what the server says. It closes the answer. */
  async refusal(whose: string): Promise<Refusal> {
    const chunks = this.chunks()
    const { value = '' } = await chunks.next().catch(() => ({ value: '' }))
    // Reading to the end keeps the connection.
    if (this.stream.complete) await chunks.next().catch(() => {})
    await chunks.return(undefined)
    this.close()
    const isPage = /^text\/html/i.test(this.headers['content-type'] ?? '')
    const said = isPage
      ? ''
      : String(value)
          .slice(0, 300)
          .replace(/\p{Cc}+/gu, ' ')
          .trim()
    const message = `${whose} answered ${this.status}${said && `: ${said}`}`
    return new Refusal(this.status, message, this.headers)
  }

  close(): void {
    const { request, stream } = this
    // Reading what is left of a short answer keeps the connection.
    const isShort =
      request.method === 'HEAD' || Number(this.headers['content-length']) <= SHORT_BYTES
    if (!request.writableFinished || !(isShort || stream.complete)) request.destroy()
    else if (stream.complete) stream.resume()
    else if (!stream.destroyed) stream.setTimeout(this.stallMs, () => request.destroy()).resume()
  }
}
