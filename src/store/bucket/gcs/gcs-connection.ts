import { randomUUID } from 'node:crypto'
import type { OutgoingHttpHeaders } from 'node:http'
import type { Readable } from 'node:stream'
import { text } from 'node:stream/consumers'
import { type Bucket, Storage, type StorageOptions } from '@google-cloud/storage'
import {
  Connection,
  type DriverOptions,
  type Patience,
  type Send,
  throwWithCode,
} from '../driver/connection.js'
import { ErrorAnswer, GcsFailure } from './gcs-failure.js'

export interface GcsOptions extends DriverOptions {
  bucket: string
}

/** What the SDK hands to its HTTP client. */
interface SdkRequest {
  method?: string
  uri: string
  qs?: Record<string, unknown>
  headers?: OutgoingHttpHeaders
  json?: unknown
  multipart?: { 'Content-Type': string; body: string | Readable }[]
}

/** Makes the SDK's calls on one bucket. */
export class GcsConnection extends Connection {
  readonly auth: Storage['authClient']
  /** A token is never sent in the clear. Only emulators have no TLS, and they want none. */
  readonly sendsCredentials: boolean

  constructor(override readonly options: GcsOptions) {
    super(options, GcsFailure)
    const { authClient, apiEndpoint, baseUrl } = new Storage({ apiEndpoint: options.endpoint })
    this.auth = authClient
    this.sendsCredentials = [apiEndpoint, baseUrl].every((url) => url.startsWith('https:'))
  }

  onBucket<Output>(
    operation: string,
    call: (bucket: Bucket) => Promise<Output>,
    patience?: Patience,
  ): Promise<Output> {
    return this.call(
      operation,
      (signal, isRetry) => call(this.#bucketOn(this.sender(isRetry), signal)),
      patience,
    )
  }

  /**
   * The SDK takes neither an HTTP client nor a signal, and cannot cut a request that stalls. So each
   * attempt has an instance of its own, whose last step is ours.
   */
  #bucketOn(send: Send, signal: AbortSignal): Bucket {
    const storage = new Storage({
      apiEndpoint: this.options.endpoint,
      authClient: this.auth as StorageOptions['authClient'],
      retryOptions: { autoRetry: false },
    })
    const makeAuthenticatedRequest = (
      request: SdkRequest,
      done: (error: unknown, body?: unknown) => void,
    ): void => {
      this.#exchange(request, send, signal).then((body) => done(null, body), done)
    }
    return Object.assign(storage, { makeAuthenticatedRequest }).bucket(this.options.bucket)
  }

  /** Resolves to the JSON of the answer, or for a download to the answer itself. */
  async #exchange(request: SdkRequest, send: Send, signal: AbortSignal): Promise<unknown> {
    const url = new URL(request.uri)
    url.search = Object.entries(request.qs ?? {})
      .flatMap(([name, value]) =>
        value === undefined ? [] : `${name}=${encodeURIComponent(String(value))}`,
      )
      .join('&')
    const { type, body } = bodyOf(request)
    const headers = {
      ...request.headers,
      ...(type && { 'content-type': type }),
      ...(this.sendsCredentials && (await this.auth.getRequestHeaders())),
    }
    const answer = await send({ method: request.method, url, headers, body, signal })
    if (answer.status < 300 && request.qs?.alt === 'media') return answer
    const said = await text(answer.chunks()).catch(throwWithCode)
    if (answer.status >= 300) throw new ErrorAnswer(answer.status, said)
    return said === '' ? {} : JSON.parse(said)
  }
}

function bodyOf({ json, multipart }: SdkRequest) {
  if (!multipart) return json ? { type: 'application/json', body: JSON.stringify(json) } : {}
  // Random, so that no client can write it into a blob.
  const boundary = randomUUID()
  return { type: `multipart/related; boundary=${boundary}`, body: pieces(multipart, boundary) }
}

async function* pieces(
  parts: NonNullable<SdkRequest['multipart']>,
  boundary: string,
): AsyncGenerator<Buffer> {
  for (const { 'Content-Type': type, body } of parts) {
    yield Buffer.from(`--${boundary}\r\nContent-Type: ${type}\r\n\r\n`)
    yield* typeof body === 'string' ? [Buffer.from(body)] : body
    yield Buffer.from('\r\n')
  }
  yield Buffer.from(`--${boundary}--`)
}
