import fs from 'node:fs'
import { SingleFlight } from '../../../concurrency/single-flight.js'
import { DIGEST_FUNCTION_NUMBERS } from '../../../content/reapi.js'
import { Connector } from '../../../net/connector.js'
import { type RetryPolicy, retrying } from '../../../net/retry.js'
import type { NetSettings } from '../../../net/settings.js'
import {
  Capabilities as CapabilitiesService,
  type ServerCapabilities,
} from '../../../proto/generated/remote-execution.js'
import type { Rpc } from '../../../proto/message.js'
import type { Decoded } from '../../../proto/reader.js'
import { EXPECTED_URL, type ExecutorOptions, parseExecutorUrl } from '../settings.js'
import { type Asking, Channel, type Requests } from './channel.js'
import type { HashFunction } from './digests.js'
import { hasCode, RpcError, Unreachable } from './rpc-error.js'

const ANSWER_PATIENCE_MS = 10_000
/** Well under the 4 MiB that gRPC allows a message by default. */
const MAX_BATCH_BYTES = 3 * 1024 * 1024
/** After a connection has dropped. */
export const RETRIES: RetryPolicy = {
  attempts: 3,
  firstPauseMs: 200,
  maxWaitMs: Infinity,
  when: (error) => hasCode(error, 'UNAVAILABLE') && !(error instanceof Unreachable),
}

export interface Capabilities {
  hashFunction: HashFunction
  maxBatchBytes: number
}

/** The way to one executor, which the commands of a process share. */
export class Executor {
  readonly instance: string
  /** By hash: the large blobs that are on their way. */
  readonly uploads = new SingleFlight<void>()
  readonly channel: Channel
  #capabilities: Capabilities | undefined

  constructor(
    { url, token, headers, caFile, certFile, keyFile }: ExecutorOptions,
    net: NetSettings,
  ) {
    const address = parseExecutorUrl(url)
    if (!address) throw new TypeError(`the executor must be ${EXPECTED_URL}`)
    this.instance = address.instance
    const sent: Record<string, string> = token ? { authorization: `Bearer ${token}` } : {}
    for (const [name, value] of Object.entries(headers ?? {}))
      sent[name.toLowerCase()] = value.trim()
    this.channel = new Channel(new URL(address.origin), new Connector(net), sent, () => {
      const [ca, cert, key] = [caFile, certFile, keyFile].map(
        (file) => file && fs.readFileSync(file),
      )
      return { ca, cert, key }
    })
  }

  /** A call with one answer. It may be made again, so `requests` starts afresh each time. */
  ask<Request extends Decoded, Response extends Decoded>(
    rpc: Rpc<Request, Response>,
    requests: () => Requests<NoInfer<Request>>,
    asking: Asking,
  ): Promise<Response> {
    const attempt = async (): Promise<Response> => {
      let answer: Response | undefined
      const patient = { patienceMs: ANSWER_PATIENCE_MS, ...asking }
      for await (const one of this.channel.call(rpc, requests(), patient)) answer = one
      if (!answer) throw new RpcError('INTERNAL', `${rpc.service}/${rpc.name} gave no answer`)
      return answer
    }
    return retrying(RETRIES, attempt, asking.signal)
  }

  async capabilities(signal: AbortSignal): Promise<Capabilities> {
    const request = () => [{ instanceName: this.instance }]
    this.#capabilities ??= capabilitiesIn(
      await this.ask(CapabilitiesService.GetCapabilities, request, { signal }),
    )
    return this.#capabilities
  }

  /** After a failure, since it may come back as another. */
  forgetCapabilities(): void {
    this.#capabilities = undefined
  }
}

function capabilitiesIn(answer: ServerCapabilities): Capabilities {
  const { cacheCapabilities: cache, executionCapabilities: execution } = answer
  if (!execution?.execEnabled) throw new Error('it does not execute actions')
  const stated = [execution.digestFunction, ...execution.digestFunctions].filter(Boolean)
  const offered = stated.length > 0 ? stated : (cache?.digestFunctions ?? [])
  const known = Object.keys(DIGEST_FUNCTION_NUMBERS) as HashFunction[]
  const [hashFunction] = offered.flatMap((number) =>
    known.filter((name) => DIGEST_FUNCTION_NUMBERS[name] === number),
  )
  if (!hashFunction) throw new Error(`it offers none of the digest functions ${known.join(', ')}`)
  const maxBatchBytes = Math.min(cache?.maxBatchTotalSizeBytes || Infinity, MAX_BATCH_BYTES)
  return { hashFunction, maxBatchBytes }
}
