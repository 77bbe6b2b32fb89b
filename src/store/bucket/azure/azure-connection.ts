import { text } from 'node:stream/consumers'
import type { TokenCredential } from '@azure/identity'
import {
  type BlockBlobClient,
  ContainerClient,
  type IHttpClient,
  StorageSharedKeyCredential,
} from '@azure/storage-blob'
import {
  Connection,
  type DriverOptions,
  type Patience,
  type Send,
  throwWithCode,
} from '../driver/connection.js'
import { AzureFailure } from './azure-failure.js'

export interface AzureOptions extends DriverOptions {
  account: string
  container: string
  accountKey?: string
}

export type Credential = StorageSharedKeyCredential | TokenCredential
type Call<Client, Output> = (client: Client, abortSignal: AbortSignal) => Promise<Output>

/** With a key, the default chain's code is not loaded. */
export async function credentialOf({ account, accountKey }: AzureOptions): Promise<Credential> {
  if (accountKey) return new StorageSharedKeyCredential(account, accountKey)
  const { DefaultAzureCredential } = await import('@azure/identity')
  return new DefaultAzureCredential()
}

/** Makes the SDK's calls on one container. */
export class AzureConnection extends Connection {
  readonly #first: ContainerClient
  readonly #retrying: ContainerClient

  constructor(
    override readonly options: AzureOptions,
    readonly credential: Credential,
  ) {
    super(options, AzureFailure)
    const { account, container, endpoint = `https://${account}.blob.core.windows.net` } = options
    const url = `${endpoint.replace(/\/+$/, '')}/${container}`
    const clientOf = (isRetry: boolean) =>
      new ContainerClient(url, credential, {
        httpClient: httpClient(this.sender(isRetry)),
        retryOptions: { maxTries: 1 },
      })
    this.#first = clientOf(false)
    this.#retrying = clientOf(true)
  }

  onContainer<Output>(operation: string, call: Call<ContainerClient, Output>, patience?: Patience) {
    return this.call(
      operation,
      (signal, isRetry) => call(isRetry ? this.#retrying : this.#first, signal),
      patience,
    )
  }

  onBlob<Output>(
    operation: string,
    name: string,
    call: Call<BlockBlobClient, Output>,
    patience?: Patience,
  ) {
    return this.onContainer(
      operation,
      (container, signal) => call(container.getBlockBlobClient(name), signal),
      patience,
    )
  }
}

/** Has the SDK send its requests with our client. */
function httpClient(send: Send): IHttpClient {
  return {
    async sendRequest(request) {
      const answer = await send({
        method: request.method,
        url: new URL(request.url),
        headers: request.headers.toJson(),
        body: request.body,
        signal: request.abortSignal as AbortSignal | undefined,
      })
      // The SDK does not export the class of its headers.
      const headers = request.headers.clone()
      for (const name of headers.headerNames()) headers.remove(name)
      for (const [name, value] of Object.entries(answer.headers)) headers.set(name, String(value))
      const { status } = answer
      const body = request.streamResponseStatusCodes?.has(status)
        ? { readableStreamBody: answer.stream }
        : { bodyAsText: await text(answer.chunks()).catch(throwWithCode) }
      return { request, status, headers, ...body }
    },
  }
}
