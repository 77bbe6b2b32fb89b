import { randomUUID } from 'node:crypto'
import fs from 'node:fs'
import { SingleFlight } from '../../../concurrency/single-flight.js'
import { Connector } from '../../../net/connector.js'
import { type RetryPolicy, retrying } from '../../../net/retry.js'
import type { NetSettings } from '../../../net/settings.js'
import { EXPECTED_URL, type ExecutorOptions, parseExecutorUrl } from '../settings.js'
import { Channel, type Requests } from './channel.js'
import { HASH_FUNCTIONS, type HashFunction } from './digests.js'
import { hasCode, RpcError, Unreachable } from './rpc-error.js'
import { type Fields, message } from './wire.js'

export const REAPI = 'build.bazel.remote.execution.v2'
export const ANSWER_PATIENCE_MS = 10_000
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

export interface Asking {
  signal: AbortSignal
  /** The hash of the action that the call is for. */
  actionId?: string
  patienceMs?: number
}

/** The way to one executor, which the commands of a process share. */
export class Executor {
  readonly instance: string
  /** By hash: the large blobs that are on their way. */
  readonly uploads = new SingleFlight<void>()
  readonly #channel: Channel
  readonly #headers: Record<string, string>
  readonly #invocationId = randomUUID()
  #capabilities: Capabilities | undefined

  constructor(
    { url, token, headers, caFile, certFile, keyFile }: ExecutorOptions,
    net: NetSettings,
  ) {
    const address = parseExecutorUrl(url)
    if (!address) throw new TypeError(`the executor must be ${EXPECTED_URL}`)
    this.instance = address.instance
    this.#channel = new Channel(new URL(address.origin), new Connector(net), () => {
      const [ca, cert, key] = [caFile, certFile, keyFile].map(
        (file) => file && fs.readFileSync(file),
      )
      return { ca, cert, key }
    })
    this.#headers = token ? { authorization: `Bearer ${token}` } : {}
    for (const [name, value] of Object.entries(headers ?? {}))
      this.#headers[name.toLowerCase()] = value.trim()
  }

  call(method: string, requests: Requests, asking: Asking): AsyncGenerator<Fields> {
    const { signal, actionId, patienceMs } = asking
    const metadata = message({
      1: message({ 1: 'aria-cache' }),
      2: actionId,
      3: this.#invocationId,
    })
    const headers = {
      ...this.#headers,
      [`${REAPI}.requestmetadata-bin`]: metadata.toString('base64'),
    }
    return this.#channel.call(method, requests, { signal, headers, patienceMs })
  }

  /** A call with one answer. It may be made again, so `requests` starts afresh each time. */
  ask(method: string, requests: () => Requests, asking: Asking): Promise<Fields> {
    return retrying(
      RETRIES,
      async () => {
        let answer: Fields | undefined
        const calling = { patienceMs: ANSWER_PATIENCE_MS, ...asking }
        for await (const one of this.call(method, requests(), calling)) answer = one
        if (!answer) throw new RpcError('INTERNAL', `${method} gave no answer`)
        return answer
      },
      asking.signal,
    )
  }

  async capabilities(signal: AbortSignal): Promise<Capabilities> {
    const request = () => [message({ 1: this.instance })]
    this.#capabilities ??= capabilitiesIn(
      await this.ask(`${REAPI}.Capabilities/GetCapabilities`, request, { signal }),
    )
    return this.#capabilities
  }

  /** After a failure, since it may come back as another. */
  forgetCapabilities(): void {
    this.#capabilities = undefined
  }
}

function capabilitiesIn(answer: Fields): Capabilities {
  const [cache, execution] = [answer.message(1), answer.message(2)]
  if (execution.number(2) === 0) throw new Error('it does not execute actions')
  const offered = [...execution.numbers(1), ...execution.numbers(5)]
  const known = Object.keys(HASH_FUNCTIONS) as HashFunction[]
  const [hashFunction] = (offered.length > 0 ? offered : cache.numbers(1)).flatMap((number) =>
    known.filter((name) => HASH_FUNCTIONS[name] === number),
  )
  if (!hashFunction) throw new Error(`it offers none of the digest functions ${known.join(', ')}`)
  return { hashFunction, maxBatchBytes: Math.min(cache.number(4) || Infinity, MAX_BATCH_BYTES) }
}
