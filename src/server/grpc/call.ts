import type { Scope } from '../../auth/identity.js'
import type { Caller } from '../../cache/caller.js'
import type { DigestFunction } from '../../content/digest.js'
import type { Kind } from '../../store/key.js'
import type { Moved } from '../traffic-count.js'
import type { Addressed } from './arguments.js'

/** One call, as its handler sees it. */
export interface Call {
  /** Throws unless the credential has the method's scope in this instance. */
  admit(request: Partial<Addressed>): { caller: Caller; digestFunction?: DigestFunction }
  may(scope: Scope, namespace: string): boolean
  /** Where the handler counts the content that it moves. */
  tally: Moved
  /** Resolves once the message has left the process. It throws if the client stalls or leaves. */
  send(response: object): Promise<void>
  /** Aborted once the call has ended, in whatever way. */
  signal: AbortSignal
}

/**
 * A method's handler. It is given its request, or for a client stream, an iterator of them. It
 * returns its response, or for a server stream, sends them and returns nothing.
 */
export interface Method {
  name: string
  /** `any` needs a credential with either scope. */
  access: 'read' | 'write' | 'any' | 'public'
  kind: Kind
  handle(request: never, call: Call): Promise<object | undefined>
}
