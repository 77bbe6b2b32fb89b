/** Tries an asset's URLs in turn, and again those whose failure may pass. */
import { CacheError, isCacheError, messageOf } from '../../errors.js'
import { shownUrl } from '../../net/addresses.js'
import { isPassing, NetFailure, Refusal } from '../../net/failure.js'
import { askedPauseMs, type RetryPolicy, retrying } from '../../net/retry.js'
import { CallError } from '../../routing/grpc/status.js'
import { ChecksumMismatch } from './checksum.js'
import { NotAllowed } from './origins/allow-list.js'

export const FAILURES = ['failed', 'mismatch', 'too-large', 'not-allowed'] as const
export type Failure = (typeof FAILURES)[number]

/** With Bazel's own retries of UNAVAILABLE, an origin gets about as long as Bazel alone gives it. */
const ROUNDS: RetryPolicy = { attempts: 4, firstPauseMs: 300, maxWaitMs: 30_000 }

export function failureOf(error: unknown): Failure {
  if (error instanceof NotAllowed) return 'not-allowed'
  if (error instanceof ChecksumMismatch) return 'mismatch'
  return isCacheError(error, 'too-large') ? 'too-large' : 'failed'
}

/** Bazel tries a 403 again too, since some hosts' signed links fail with it now and then. */
function isWorthAnotherTry(error: unknown): boolean {
  return isPassing(error) || (error instanceof Refusal && error.status === 403)
}

/** The error that it throws has each URL's last failure. */
export async function tryMirrors<Mirror extends { url: URL }, Result>(
  mirrors: readonly Mirror[],
  attempt: (mirror: Mirror) => Promise<Result>,
  signal: AbortSignal,
): Promise<Result> {
  const errors = new Map<Mirror, unknown>()
  const round = async (): Promise<Result> => {
    for (const mirror of mirrors) {
      if (errors.has(mirror) && !isWorthAnotherTry(errors.get(mirror))) continue
      try {
        return await attempt(mirror)
      } catch (error) {
        // These are our own store's, so another mirror would fare no better.
        if (isCacheError(error, 'unavailable') || isCacheError(error, 'no-room')) throw error
        errors.set(mirror, error)
        if (signal.aborted) break
      }
    }
    // The next round waits as the most patient of them asks.
    const [cause] = [...errors.values()]
      .filter(isWorthAnotherTry)
      .sort((a, b) => askedPauseMs(b) - askedPauseMs(a))
    throw new NoneGave('', { cause })
  }
  const when = (error: unknown): boolean => error instanceof NoneGave && error.cause !== undefined
  return retrying({ ...ROUNDS, when }, round, signal).catch((error) => {
    throw error instanceof NoneGave ? summaryOf(errors) : error
  })
}

class NoneGave extends Error {}

function summaryOf(errors: ReadonlyMap<{ url: URL }, unknown>): CacheError {
  const causes = [...errors].map(([{ url }, error]) => `${shownUrl(url)}: ${messageOf(error)}`)
  const message = `cannot download ${causes.join(', or ')}`
  const all = [...errors.values()]
  const areAll = (failure: Failure): boolean => all.every((one) => failureOf(one) === failure)
  if (areAll('not-allowed')) return new CacheError('forbidden', message)
  if (areAll('too-large')) return new CacheError('too-large', message)
  const mayPass = all.some(
    (one) => isPassing(one) || (one instanceof NetFailure && one.kind === 'silent'),
  )
  return mayPass
    ? new CallError('UNAVAILABLE', message, 'not-found')
    : new CacheError('not-found', message)
}
