/** A gRPC client for REAPI, on Node's own HTTP/2. */

import { randomUUID } from 'node:crypto'
import { once } from 'node:events'
import http2 from 'node:http2'
import { SingleFlight } from '../../../concurrency/single-flight.js'
import { messageOf } from '../../../errors.js'
import type { Identity } from '../../../net/authorities.js'
import type { Connector } from '../../../net/connector.js'
import { NoConnection, silence } from '../../../net/failure.js'
import { RequestMetadata } from '../../../proto/generated/remote-execution.js'
import { Status } from '../../../proto/generated/rpc.js'
import { type Draft, decode, encode, type MessageType, type Rpc } from '../../../proto/message.js'
import type { Decoded } from '../../../proto/reader.js'
import { codeOf, RpcError, Unreachable } from './rpc-error.js'

const METADATA_HEADER = 'build.bazel.remote.execution.v2.requestmetadata-bin'
const PREFIX_BYTES = 5
const MAX_MESSAGE_BYTES = 64 * 1024 * 1024
const WINDOW_BYTES = 8 * 1024 * 1024
/** Servers allow 100 or more. Calls that wait for a worker must leave room for transfers. */
const CALLS_PER_CONNECTION = 64
const CONNECT_MS = 10_000

export interface Asking {
  signal: AbortSignal
  /** The hash of the action that the call is for. */
  actionId?: string
  /** How long the call may stand still. */
  patienceMs?: number
}

export type Requests<Request> = Iterable<Draft<Request>> | AsyncIterable<Draft<Request>>

/** An executor's text that is not UTF-8 is no reason to lose its answer. */
export function received<Message extends Decoded>(
  type: MessageType<Message>,
  bytes: Buffer = Buffer.alloc(0),
): Message {
  return decode(type, bytes, 'repair-text')
}

interface Connection {
  session: http2.ClientHttp2Session
  calls: number
  /** A server that refuses our certificate says so only after the handshake. */
  wasMade: boolean
}

export class Channel {
  #connections: Connection[] = []
  /** Calls that find no room wait for one new connection together. */
  readonly #opening = new SingleFlight<void>()
  readonly #invocationId = randomUUID()

  /** `identity` is asked for each connection, since certificates are renewed. */
  constructor(
    private readonly server: URL,
    private readonly connector: Connector,
    private readonly headers: Readonly<Record<string, string>>,
    private readonly identity: () => Identity,
  ) {}

  /** Yields the answers. It throws an RpcError, or the signal's reason. */
  async *call<Request extends Decoded, Response extends Decoded>(
    rpc: Rpc<Request, Response>,
    requests: Requests<NoInfer<Request>>,
    { signal, actionId, patienceMs }: Asking,
  ): AsyncGenerator<Response> {
    signal.throwIfAborted()
    let connection = this.#connectionWithRoom()
    for (; !connection; connection = this.#connectionWithRoom()) {
      await Promise.race([this.#opening.run('', () => this.#open()), once(signal, 'abort')])
      signal.throwIfAborted()
    }
    const metadata = encode(RequestMetadata, {
      toolDetails: { toolName: 'aria-cache' },
      actionId,
      toolInvocationId: this.#invocationId,
    })
    const stream = connection.session.request({
      ...this.headers,
      [METADATA_HEADER]: metadata.toString('base64'),
      ':method': 'POST',
      ':path': rpc.path,
      'content-type': 'application/grpc',
      te: 'trailers',
    })
    connection.calls++
    const answered: http2.IncomingHttpHeaders = {}
    for (const event of ['response', 'trailers'])
      stream.on(event, (more) => Object.assign(answered, more))
    let failure: unknown
    const fail = (error: unknown): void => {
      failure ??= error
      stream.destroy()
    }
    const abort = (): void => {
      failure ??= signal.reason
      stream.close(http2.constants.NGHTTP2_CANCEL)
      stream.destroy()
    }
    signal.addEventListener('abort', abort)
    stream.on('error', () => {}) // The loop below gets it, unless it has ended.
    if (patienceMs) {
      stream.setTimeout(patienceMs, () => {
        fail(new RpcError('DEADLINE_EXCEEDED', `no answer for ${patienceMs / 1000} s`))
        if (connection.calls > 1) connection.session.close()
        else connection.session.destroy()
      })
    }
    send(rpc.request, requests, stream).catch(fail)

    try {
      for await (const bytes of messagesIn(stream, answered)) yield received(rpc.response, bytes)
    } catch (error) {
      // A server may answer before it has read all, and then resets the stream.
      if (!('grpc-status' in answered) || error instanceof RpcError) {
        const Kind = connection.wasMade ? RpcError : Unreachable
        const { cause = error } = error as { cause?: unknown }
        failure ??= error instanceof RpcError ? error : new Kind('UNAVAILABLE', messageOf(cause))
      }
    } finally {
      connection.calls--
      signal.removeEventListener('abort', abort)
      stream.destroy()
    }
    failure ??= errorIn(answered)
    if (failure) throw failure
  }

  #connectionWithRoom(): Connection | undefined {
    this.#connections = this.#connections.filter(
      ({ session }) => !session.closed && !session.destroyed,
    )
    return this.#connections.find(
      ({ session, calls }) =>
        calls < Math.min(CALLS_PER_CONNECTION, session.remoteSettings.maxConcurrentStreams ?? 100),
    )
  }

  async #open(): Promise<void> {
    const late = new AbortController()
    // Whoever calls has a timer that keeps the process alive.
    const timer = setTimeout(() => late.abort(silence(CONNECT_MS)), CONNECT_MS).unref()
    const socket = await this.connector
      .connect(this.server, late.signal, {
        identity: this.identity(),
        protocol: 'h2',
        isInBackground: true,
      })
      .catch((failure) => {
        const isSilent = failure instanceof NoConnection && failure.kind === 'silent'
        throw new Unreachable(isSilent ? 'DEADLINE_EXCEEDED' : 'UNAVAILABLE', messageOf(failure))
      })
      .finally(() => clearTimeout(timer))
    const session = http2.connect(this.server.origin, {
      createConnection: () => socket,
      settings: { initialWindowSize: WINDOW_BYTES },
      maxSessionMemory: 256,
    })
    const connection = { session, calls: 0, wasMade: false }
    session.on('error', () => {}) // Its streams get it.
    session.on('goaway', () => session.close())
    session.on('connect', () => session.destroyed || session.setLocalWindowSize(WINDOW_BYTES))
    session.on('remoteSettings', () => {
      connection.wasMade = true
    })
    session.unref()
    this.#connections.push(connection)
  }
}

async function send<Request extends Decoded>(
  type: MessageType<Request>,
  requests: Requests<Request>,
  stream: http2.ClientHttp2Stream,
): Promise<void> {
  const closing = new AbortController()
  stream.on('close', () => closing.abort())
  for await (const request of requests) {
    if (!stream.writable) return
    const [prefix, bytes] = [Buffer.alloc(PREFIX_BYTES), encode(type, request)]
    prefix.writeUInt32BE(bytes.length, 1)
    if (!stream.write(Buffer.concat([prefix, bytes])))
      await once(stream, 'drain', { signal: closing.signal }).catch(() => {})
  }
  stream.end()
}

async function* messagesIn(
  chunks: AsyncIterable<Buffer>,
  answered: http2.IncomingHttpHeaders,
): AsyncGenerator<Buffer> {
  let [pending, pendingBytes, neededBytes] = [[] as Buffer[], 0, PREFIX_BYTES]
  for await (const chunk of chunks) {
    if (!answered['content-type']?.startsWith('application/grpc')) return
    pending.push(chunk)
    pendingBytes += chunk.length
    while (pendingBytes >= neededBytes) {
      const bytes = pending.length > 1 ? Buffer.concat(pending) : (pending[0] as Buffer)
      pending = [bytes]
      neededBytes = PREFIX_BYTES + bytes.readUInt32BE(1)
      if (bytes[0] !== 0 || neededBytes > MAX_MESSAGE_BYTES)
        throw new RpcError('INTERNAL', 'an answer is compressed, or too large')
      if (bytes.length < neededBytes) break
      yield bytes.subarray(PREFIX_BYTES, neededBytes)
      pending = [bytes.subarray(neededBytes)]
      pendingBytes -= neededBytes
      neededBytes = PREFIX_BYTES
    }
  }
}

function errorIn(answered: http2.IncomingHttpHeaders): RpcError | undefined {
  const { 'grpc-status': status, 'grpc-message': text = '', ':status': httpStatus = 200 } = answered
  if (status === '0') return undefined
  if (status === undefined) {
    if (Number(httpStatus) === 200) return new RpcError('UNAVAILABLE', 'the call was cut off')
    const isPassing = [429, 502, 503, 504].includes(Number(httpStatus))
    return new RpcError(isPassing ? 'UNAVAILABLE' : 'UNKNOWN', `HTTP status ${httpStatus}`)
  }
  const unescaped = String(text).replace(/(?:%[\dA-F]{2})+/gi, (escapes) =>
    Buffer.from(escapes.replaceAll('%', ''), 'hex').toString(),
  )
  const details = Buffer.from(String(answered['grpc-status-details-bin'] ?? ''), 'base64')
  return new RpcError(codeOf(Number(status)), unescaped, received(Status, details).details)
}
