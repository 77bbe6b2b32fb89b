import { authorize, type Identity, isAllowed } from '../../auth/identity.js'
import type { ActionNotes, Caller, Protocol } from '../../cache/caller.js'
import type { Work } from '../../concurrency/sharing/work.js'
import type { Scope } from '../../config/permissions.js'
import type { Config } from '../../config/schema.js'
import { decodePaced } from '../../content/message-slices.js'
import { type Draft, encode } from '../../proto/message.js'
import type { Decoded } from '../../proto/reader.js'
import { callerOf } from '../../routing/caller-of.js'
import type { Answer, Call, Method } from '../../routing/grpc/call.js'
import type { CallError } from '../../routing/grpc/status.js'
import { recycle } from '../../runtime/buffers.js'
import { parseNamespace } from '../../store/namespace.js'
import type { Exchange } from './exchange.js'

/** The largest AC value, with room for the request around it. */
const MAX_MESSAGE_BYTES = 17 * 1024 * 1024
/** Anyone can call a public method. */
const MAX_PUBLIC_MESSAGE_BYTES = 4096

/** A request, what is decoded from it, and an answer of its length. */
const REQUEST_FACTOR = 4

export type ServedMethod = Method & { protocol: Protocol }

/** Gives an exchange the types of its method and the rights of its credential. */
export class ServedCall implements Call {
  receivedBytes = 0
  sentBytes = 0
  identity: Identity | undefined
  caller: Caller | undefined
  notes: ActionNotes | undefined
  #peeked: Promise<Decoded | undefined> | undefined

  constructor(
    private readonly exchange: Exchange,
    private readonly method: ServedMethod,
    private readonly config: Config,
  ) {}

  get interruption(): CallError | undefined {
    return this.exchange.interruption
  }

  get work(): Work {
    return this.exchange.work
  }

  get signal(): AbortSignal {
    return this.exchange.signal
  }

  admit(instanceName: string, scope?: Scope): Caller {
    const { identity, config } = this
    const { access } = this.method
    if (!identity || access === 'public') throw new Error('a public method has no caller')
    const namespace = parseNamespace(instanceName)
    const either = access === 'any' && this.may('write-blobs', namespace) ? 'write-blobs' : 'read'
    authorize(identity, scope ?? (access === 'any' ? either : access), namespace)
    this.caller = callerOf(identity, this.method.protocol, namespace, config, this.work)
    this.caller.notes = this.notes
    return this.caller
  }

  may(scope: Scope, namespace: string): boolean {
    return this.identity !== undefined && isAllowed(this.identity, scope, namespace)
  }

  header(name: string): string | undefined {
    return this.exchange.headers.get(name)
  }

  peek(): Promise<Decoded | undefined> {
    this.#peeked = this.receive()
    return this.#peeked
  }

  receive(): Promise<Decoded | undefined> {
    const receiving = this.#peeked ?? this.#receive()
    this.#peeked = undefined
    return receiving
  }

  async #receive(): Promise<Decoded | undefined> {
    const { exchange, method } = this
    const usualBytes = method.access === 'public' ? MAX_PUBLIC_MESSAGE_BYTES : MAX_MESSAGE_BYTES
    const maxBytes = method.maxRequestBytes ?? usualBytes
    const bytes = await (method.isLasting
      ? exchange.receiveLasting(maxBytes)
      : method.takesStream
        ? exchange.receive(maxBytes)
        : exchange.receiveOnly(maxBytes, method.requestFactor ?? REQUEST_FACTOR))
    return bytes && decodePaced(method.request, bytes, this.work)
  }

  encode(response: Draft<Decoded>): Buffer {
    return encode(this.method.response, response)
  }

  send(response: Answer<Decoded>): Promise<void> | undefined {
    return this.exchange.send(Array.isArray(response) ? response : [this.encode(response)])
  }

  async sendStreamed(
    start: Buffer[],
    rest: AsyncIterable<Buffer>,
    restBytes: number,
  ): Promise<null> {
    await this.exchange.send(start, restBytes)
    for await (const chunk of rest) {
      await this.exchange.sendMore(chunk)
      recycle(chunk)
    }
    return null
  }

  get hasSent(): boolean {
    return this.exchange.hasAnswered
  }

  interrupt(error: CallError): void {
    this.exchange.interrupt(error)
  }
}
