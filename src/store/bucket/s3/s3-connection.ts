import {
  type $Command,
  type ServiceInputTypes as Input,
  type ServiceOutputTypes as Output,
  S3Client,
  type S3ClientConfig,
  type S3ClientResolvedConfig,
} from '@aws-sdk/client-s3'
import { defaultProvider } from '@aws-sdk/credential-provider-node'
import { HttpClient } from '../../../net/http-client.js'
import { Connection, type DriverOptions, type Patience, sendingBy } from '../driver/connection.js'
import { requestHandler } from './request-handler.js'
import { S3Failure } from './s3-failure.js'

export interface S3Options extends DriverOptions {
  bucket: string
  region?: string
  forcePathStyle: boolean
  /** Sent with each request that makes an object. */
  encryption?: { ServerSideEncryption?: 'aws:kms' | 'AES256'; SSEKMSKeyId?: string }
}

const CREDENTIALS_STALL_MS = 10_000

/** Sends the SDK's commands. */
export class S3Connection extends Connection {
  readonly #first: S3Client
  readonly #retrying: S3Client

  constructor(override readonly options: S3Options) {
    super(options, S3Failure)
    // For STS and SSO. The SDK asks the machine's own metadata service directly, as it must.
    const send = sendingBy(new HttpClient(this.connector), CREDENTIALS_STALL_MS)
    const credentials = defaultProvider({ clientConfig: { requestHandler: requestHandler(send) } })
    this.#first = this.#newClient(false, credentials)
    this.#retrying = this.#newClient(true, credentials)
  }

  send<In extends Input, Out extends Output>(
    command: $Command<In, Out, S3ClientResolvedConfig, Input, Output>,
    patience?: Patience,
  ): Promise<Out> {
    return this.call(
      command.constructor.name.replace(/Command$/, ''),
      (abortSignal, isRetry) =>
        (isRetry ? this.#retrying : this.#first).send(command, { abortSignal }),
      patience,
    )
  }

  #newClient(isRetry: boolean, credentials: S3ClientConfig['credentials']): S3Client {
    const { options } = this
    return new S3Client({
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
      requestHandler: requestHandler(this.sender(isRetry)),
    })
  }
}

/** Other S3 servers need a region for signing, and mostly do not mind which. */
function defaultRegion({ endpoint }: S3Options): string | undefined {
  return process.env.AWS_REGION || process.env.AWS_DEFAULT_REGION || (endpoint && 'us-east-1')
}
