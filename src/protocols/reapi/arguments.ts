import type { Caller } from '../../cache/caller.js'
import type { Config } from '../../config/schema.js'
import type { DigestFunction } from '../../content/digest.js'
import { DIGEST_FUNCTION_NUMBERS } from '../../content/reapi.js'
import type { Call } from '../../routing/grpc/call.js'
import { invalid } from '../../routing/grpc/status.js'

/** The most that zstd's own decoder takes unless it is told otherwise. */
export const MAX_ZSTD_WINDOW_BYTES = 128 * 1024 * 1024

/** What every REAPI cache request has. */
export interface Addressed {
  instanceName: string
  digestFunction: number
}

/** Throws unless the credential may use the request's instance, and its digest function is ours. */
export function admit(
  call: Call,
  { instanceName = '', digestFunction = 0 }: Partial<Addressed>,
  { storage }: Config,
): { caller: Caller; digestFunction: DigestFunction | undefined } {
  const caller = call.admit(instanceName)
  return { caller, digestFunction: checkedFunction(digestFunction, storage.digests) }
}

/** Undefined when the client leaves it to the server to infer. */
function checkedFunction(
  number: number,
  accepted: readonly DigestFunction[],
): DigestFunction | undefined {
  if (number === 0) return undefined
  const named = accepted.find((name) => DIGEST_FUNCTION_NUMBERS[name] === number)
  if (!named) throw invalid(`the digest function must be ${accepted.join(' or ')}`)
  return named
}
