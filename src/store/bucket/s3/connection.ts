import { setMaxListeners } from 'node:events'
import {
  type $Command,
  type ServiceInputTypes as Input,
  type ServiceOutputTypes as Output,
  S3Client,
  type S3ClientConfig,
  type S3ClientResolvedConfig,
} from '@aws-sdk/client-s3'
import { defaultProvider } from '@aws-sdk/credential-provider-node'
import { Connector } from '../../../net/connector.js'
import { HttpClient } from '../../../net/http-client.js'
import { netSettingsOf } from '../../../net/settings.js'
import { untilAnswered } from '../driver/attempts.js'
import { requestHandler } from './request-handler.js'
import { S3Failure } from './s3-failure.js'

export interface ConnectionOptions {
  bucket: string
  prefix: string
  endpoint?: string
  region?: string
  forcePathStyle: boolean
  /** Sent with each request that makes an object. */
  encryption?: { ServerSideEncryption?: 'aws:kms' | 'AES256'; SSEKMSKeyId?: string }
  allowsVersioning?: boolean
  /** For one small request, with its retries. */
  timeoutMs: number
  onRequest(operation: string, outcome: 'ok' | 'retried' | 'error'): void
}

export interface Patience {
  timeoutMs?: number
  /** How long the work itself may take, beyond that of a small request. */
  workMs?: number
  signal?: AbortSignal
  maxAttempts?: number
  /** It arises when the request is sent again although an earlier attempt may have taken effect. */
  doubt?: { hasArisen: boolean }
}

const STALL_MS = 2000
const RATE_LIMIT_MS = 60_000
/** Large requests are also slow when the link is busy, and sending them all again would choke it. */
const BULKY = { workMs: 100, repeatedAtOnce: 2 }
const SLOW_BYTES_PER_MS = 1024
const IDLE_MS = 50_000
/** Each request has a shorter deadline of its own, which depends on its size. */
const LONGEST_STALL_MS = 3_600_000
const CREDENTIALS_STALL_MS = 10_000

/** How long so many bytes take at a slow rate. */
export function transferMs(bytes: number): number {
  return bytes / SLOW_BYTES_PER_MS
}

/** The SDK's client, with retries and a deadline on every request, and S3's own clock. */
export class Connection {
  /** After so long without an answer, a small request is sent again. */
  readonly stallMs: number
  #rateLimitedAt = -Infinity
  #bulkyRepeats = 0
  readonly #pooled: S3Client
  /** Whatever stalled one connection may have stalled the others in the pool. */
  readonly #unpooled: S3Client
  readonly #closing = new AbortController()
  #dateMs = Date.now()
  #dateSeenAt = performance.now()

  constructor(readonly options: ConnectionOptions) {
    setMaxListeners(0, this.#closing.signal)
    this.stallMs = Math.min(STALL_MS, options.timeoutMs / 3)
    const connector = new Connector(netSettingsOf())
    // For STS and SSO. The SDK asks the machine's own metadata service directly, as it must.
    const credentials = defaultProvider({
      clientConfig: {
        requestHandler: requestHandler(new HttpClient(connector), CREDENTIALS_STALL_MS),
      },
    })
    // Callers bound their own concurrency. A cap here would let slow downloads starve the rest.
    const pool = new HttpClient(connector, { idleMs: IDLE_MS, neverResends: true })
    this.#pooled = this.#newClient(pool, credentials)
    this.#unpooled = this.#newClient(new HttpClient(connector), credentials)
  }

  /** Whether a write has lately got a 429, as on a server that limits the writes to one key. */
  get isRateLimited(): boolean {
    return performance.now() - this.#rateLimitedAt < RATE_LIMIT_MS
  }

  /** By the Date header of S3's answers. */
  nowMs(): number {
    return this.#dateMs + (performance.now() - this.#dateSeenAt)
  }

  /** Runs one SDK call, as often as it takes. Whatever goes wrong is thrown as an S3Failure. */
  async send<In extends Input, Out extends Output>(
    command: $Command<In, Out, S3ClientResolvedConfig, Input, Output>,
    patience: Patience = {},
  ): Promise<Out> {
    const operation = command.constructor.name.replace(/Command$/, '')
    const { timeoutMs = this.options.timeoutMs, workMs = 0, signal, maxAttempts } = patience
    const { onRequest } = this.options
    let isBulkyRepeat = false
    const mayOvertake = (): boolean => {
      if (workMs < BULKY.workMs || isBulkyRepeat) return true
      isBulkyRepeat = this.#bulkyRepeats < BULKY.repeatedAtOnce
      if (isBulkyRepeat) this.#bulkyRepeats++
      return isBulkyRepeat
    }
    try {
      const output = await untilAnswered(
        (abortSignal, isRetry) =>
          (isRetry ? this.#unpooled : this.#pooled).send(command, { abortSignal }),
        (cause) => new S3Failure(operation, cause),
        {
          stallMs: this.stallMs + workMs,
          deadlineMs: timeoutMs + 2 * workMs,
          maxAttempts,
          mayOvertake,
          signals: [signal, this.#closing.signal],
          onSetback: ({ status }) => {
            onRequest(operation, 'retried')
            if (status !== 429 && patience.doubt) patience.doubt.hasArisen = true
            if (status === 429 && !/^(Get|List)/.test(operation))
              this.#rateLimitedAt = performance.now()
          },
        },
      )
      onRequest(operation, 'ok')
      return output
    } catch (error) {
      const { isMissingKey, isRefusedByCondition } = error as S3Failure
      onRequest(operation, isMissingKey || isRefusedByCondition ? 'ok' : 'error')
      throw error
    } finally {
      if (isBulkyRepeat) this.#bulkyRepeats--
    }
  }

  close(): void {
    this.#closing.abort()
    this.#pooled.destroy()
    this.#unpooled.destroy()
  }

  #newClient(http: HttpClient, credentials: S3ClientConfig['credentials']): S3Client {
    const { options } = this
    const client = new S3Client({
      endpoint: options.endpoint,
      region: options.region ?? defaultRegion(options),
      forcePathStyle: options.forcePathStyle,
      credentials,
      maxAttempts: 1,
      // Our records carry their own checksums, and many S3 servers refuse the SDK's.
      requestChecksumCalculation: 'WHEN_REQUIRED',
      responseChecksumValidation: 'WHEN_REQUIRED',
      // Waiting for 100 Continue would cost each part a round trip and a new connection.
      expectContinueHeader: false,
      // It would print to the console that a streamed request is not retried.
      logger: { debug() {}, info() {}, warn() {}, error() {} },
      requestHandler: requestHandler(http, LONGEST_STALL_MS),
    })
    client.middlewareStack.add(
      (next) => async (args) => {
        const result = await next(args)
        this.#noteDate((result.response as { headers?: Record<string, string> }).headers?.date)
        return result
      },
      { step: 'deserialize', priority: 'low' },
    )
    return client
  }

  #noteDate(header: string | undefined): void {
    const dateMs = Date.parse(header ?? '')
    // The header is rounded down to a second, so the latest estimate within that is the best.
    const leadMs = this.nowMs() - dateMs
    if (Number.isNaN(dateMs) || (leadMs >= 0 && leadMs < 1000)) return
    this.#dateMs = dateMs
    this.#dateSeenAt = performance.now()
  }
}

/** Other S3 servers need a region for signing, and mostly do not mind which. */
function defaultRegion({ endpoint }: ConnectionOptions): string | undefined {
  return process.env.AWS_REGION || process.env.AWS_DEFAULT_REGION || (endpoint && 'us-east-1')
}
