import type { Caller } from '../../cache/caller.js'
import type { Moved } from '../../cache/events.js'
import type { Work } from '../../concurrency/sharing/work.js'
import type { Scope } from '../../config/permissions.js'
import type { Kind } from '../../store/key.js'
import type { CallError } from './status.js'

/**
 * A message, or its encoding in parts. Encoded messages merge when they follow one another, so a
 * long list can be encoded bit by bit.
 */
export type Response = object | Buffer[]

/** One call, as its handler sees it. */
export interface Call extends Moved {
  /** Where a handler waits for room for a large answer. */
  readonly work: Work
  /** Throws unless the credential has the method's scope in this namespace. */
  admit(namespace: string): Caller
  may(scope: Scope, namespace: string): boolean
  header(name: string): string | undefined
  /**
   * The next request of a client stream, or undefined after the last. Its bytes are good only until
   * the next is asked for.
   */
  receive<Request>(): Promise<Request | undefined>
  /** Encodes a response, or a part of one. */
  encode(response: object): Buffer
  /** Its buffers may be reused once it is done. It throws if the client stalls or leaves. */
  send(response: Response): Promise<void> | undefined
  /** Sends one response: its encoded `start`, and then `restBytes` more, whose chunks it recycles. */
  sendStreamed(start: Buffer[], rest: AsyncIterable<Buffer>, restBytes: number): Promise<void>
  readonly hasSent: boolean
  /** Ends the call from outside its handler. */
  interrupt(error: CallError): void
  /** Set once the client has cancelled, left, stalled or run out of time. */
  readonly interruption: CallError | undefined
  /** Aborted once the call has ended, in whatever way. */
  readonly signal: AbortSignal
}

/**
 * A method's handler. It is given its request, unless that is a stream. It returns its response, or
 * for a server stream, sends them and returns nothing. It counts the content that it moves.
 */
export interface Method {
  name: string
  /** `any` needs a credential with one of the three scopes. */
  access: 'read' | 'write' | 'write-blobs' | 'any' | 'public'
  kind: Kind
  /** Where it differs from the usual. */
  maxRequestBytes?: number
  /** How many times its request's length a call takes in memory, where that is not four. */
  requestFactor?: number
  handle(request: never, call: Call): Promise<Response | undefined>
}
