/** Reads what the go command sends: a line of JSON for each request, and after a put's, its body in base64. */
import { orUndefined, SetupError } from '../../errors.js'

const MAX_LINE_BYTES = 64 * 1024
const [NEWLINE, QUOTE] = [0x0a, 0x22]

export interface Request {
  ID: number
  Command: string
  ActionID?: string
  OutputID?: string
  BodySize?: number
}

/** Takes a request's body in parts. */
export interface BodySink {
  write(bytes: Buffer): void
  end(): void
}

export class RequestReader {
  /** The start of a line, or up to three digits of base64. */
  #left = ''
  #body: { sink: BodySink; isOpen: boolean } | undefined

  /** `onRequest` returns the sink for a body, which is ended at once if there is none. */
  constructor(private readonly onRequest: (request: Request) => BodySink | undefined) {}

  /** It throws for what is not the protocol. */
  push(chunk: Buffer): void {
    for (let at = 0; at < chunk.length; ) {
      at = this.#body ? this.#readBody(this.#body, chunk, at) : this.#readLine(chunk, at)
    }
  }

  #readLine(chunk: Buffer, start: number): number {
    const end = chunk.indexOf(NEWLINE, start)
    this.#left += chunk.toString('latin1', start, end === -1 ? undefined : end)
    if (this.#left.length > MAX_LINE_BYTES)
      throw notGo(`a request has over ${MAX_LINE_BYTES} bytes`)
    if (end === -1) return chunk.length
    const line = this.#left.trim()
    this.#left = ''
    if (line === '') return end + 1
    const request = parsed(line)
    const sink = this.onRequest(request) ?? { write() {}, end() {} }
    if (request.BodySize) this.#body = { sink, isOpen: false }
    else sink.end()
    return end + 1
  }

  #readBody(body: { sink: BodySink; isOpen: boolean }, chunk: Buffer, start: number): number {
    const quoteAt = chunk.indexOf(QUOTE, start)
    const end = quoteAt === -1 ? chunk.length : quoteAt
    const text = this.#left + chunk.toString('latin1', start, end)
    if (!body.isOpen) {
      if (text.trim() !== '') throw notGo('a body must be a JSON string')
      body.isOpen = quoteAt !== -1
      return end + 1
    }
    const wholeDigits = quoteAt === -1 ? text.length - (text.length % 4) : text.length
    body.sink.write(Buffer.from(text.slice(0, wholeDigits), 'base64'))
    this.#left = text.slice(wholeDigits)
    if (quoteAt !== -1) {
      this.#body = undefined
      body.sink.end()
    }
    return end + 1
  }
}

function parsed(line: string): Request {
  const request: Request | undefined = orUndefined(() => JSON.parse(line))
  if (request && Number.isSafeInteger(request.ID)) return request
  throw notGo('a request must be a JSON object with an ID')
}

function notGo(cause: string): SetupError {
  return new SetupError(
    `the input is not Go's cache protocol: ${cause}. Set GOCACHEPROG="aria-cache go".`,
  )
}
