import type { Identity } from '../../auth/identity.js'
import type { ActionNotes, Caller } from '../../cache/caller.js'
import type { Moved } from '../../cache/events.js'
import type { Work } from '../../concurrency/sharing/work.js'
import type { Scope } from '../../config/permissions.js'
import type { Draft, Rpc } from '../../proto/message.js'
import type { Decoded } from '../../proto/reader.js'
import type { Kind } from '../../store/key.js'
import type { CallError } from './status.js'

/**
 * A message, or its encoding in parts. Encoded messages merge when they follow one another, so a
 * long list can be encoded bit by bit.
 */
export type Answer<Response> = Draft<Response> | Buffer[]

/** One call, as its handler sees it. */
export interface Call<Request = Decoded, Response = Decoded> extends Moved {
  /** Where a handler waits for room for a large answer. */
  readonly work: Work
  /** Undefined for a public method. */
  readonly identity: Identity | undefined
  /** Throws unless the credential has the method's scope, or else `scope`, in this namespace. */
  admit(namespace: string, scope?: Scope): Caller
  /** Set once it is admitted. */
  readonly caller: Caller | undefined
  /** Its caller gets these. */
  notes: ActionNotes | undefined
  may(scope: Scope, namespace: string): boolean
  header(name: string): string | undefined
  /**
   * The next request of a client stream, or undefined after the last. Its bytes are good only until
   * the next is asked for.
   */
  receive(): Promise<Request | undefined>
  /** What the next `receive` will give. */
  peek(): Promise<Request | undefined>
  /** Encodes a response, or a part of one. */
  encode(response: Draft<Response>): Buffer
  /** Its buffers may be reused once it is done. It throws if the client stalls or leaves. */
  send(response: Answer<Response>): Promise<void> | undefined
  /** Sends one response: its encoded `start`, and then `restBytes` more, whose chunks it recycles. */
  sendStreamed(start: Buffer[], rest: AsyncIterable<Buffer>, restBytes: number): Promise<null>
  readonly hasSent: boolean
  /** Ends the call from outside its handler. */
  interrupt(error: CallError): void
  /** Set once the client has cancelled, left, stalled or run out of time. */
  readonly interruption: CallError | undefined
  /** Aborted once the call has ended, in whatever way. */
  readonly signal: AbortSignal
}

export interface MethodRules {
  /** `any` needs a credential with one of the three scopes. */
  access: 'read' | 'write' | 'write-blobs' | 'any' | 'public'
  kind: Kind
  /** Where it differs from the usual. */
  maxRequestBytes?: number
  /** How many times its request's length a call takes in memory, where that is not four. */
  requestFactor?: number
  /**
   * Its client stream may be silent between messages for any time, once it has had an answer. It
   * holds no room meanwhile, and is ended when the server stops.
   */
  isLasting?: boolean
}

export interface Method extends Rpc, MethodRules {
  handle(request: Decoded | undefined, call: Call): Promise<Answer<Decoded> | null | undefined>
}

type MessageOf<Of extends Rpc, Side extends 'request' | 'response'> = ReturnType<Of[Side]['read']>

type Returned<Of extends Rpc> = Of['givesStream'] extends true
  ? undefined
  : Answer<MessageOf<Of, 'response'>> | null

/** TypeScript would let a callback return a misspelt field beside the right ones. */
type Only<Given, Response> = Given extends Buffer[]
  ? Given
  : { [Name in keyof Given]: Name extends keyof Response ? Given[Name] : never }

/**
 * Gives a service's method its handler, which is given its request, unless that is a stream. It
 * returns its response, or null if that went by `sendStreamed`. For a server stream, it sends them
 * and returns nothing. It counts the content that it moves.
 */
export function method<Of extends Rpc, Given extends Returned<Of>>(
  rpc: Of,
  serving: MethodRules & {
    handle(
      request: Of['takesStream'] extends true ? undefined : MessageOf<Of, 'request'>,
      call: Call<MessageOf<Of, 'request'>, MessageOf<Of, 'response'>>,
    ): Promise<Given & NoInfer<Only<Given, MessageOf<Of, 'response'>>>>
  },
): Method {
  return { ...rpc, ...serving }
}
