import { blake3Of } from '../../content/blake3.js'
import { messageOf, orUndefined } from '../../errors.js'
import { Refusal } from '../../net/failure.js'
import { backoffMs } from '../../net/retry.js'
import { writeAtomically } from '../../system/atomic-file.js'
import { readJson, removeIfThere } from '../../system/if-there.js'
import type { LocalCache } from './local-cache.js'
import type { Remote } from './remote-cache.js'

const REMEMBERED_MS = 60_000
/** In a row, and each after its own retries. */
const FAILURES_UNTIL_DOWN = 3
/** `backoffMs` takes up to half of this off. */
const FIRST_DOWN_MS = 10_000
/** Whatever Retry-After says. */
const MAX_DOWN_MS = 600_000

export interface Trouble {
  /** A `failing` one is still asked. `slow` is relative to a command, which may be very quick. */
  state: 'failing' | 'down' | 'slow'
  cause: string
  atMs: number
  failures?: { count: number }
  /** How long it is not asked. */
  downMs?: number
  /** The server itself has asked for that time. */
  hasAskedToWait?: boolean
}

/** Names a remote and its token in the local cache, without giving either away. */
export function remoteId({ url, token }: Pick<Remote, 'url' | 'token'>): string {
  return blake3Of(`${url} ${token}`).slice(0, 16)
}

/** Whoever mends a proxy variable need not wait. */
function fileOf(local: LocalCache, { url, token, net }: Remote): string {
  return `${local.base}/remotes/${remoteId({ url: url + JSON.stringify(net), token })}.json`
}

/** What commands have lately found wrong with the remote, so that the next need not wait. */
export function recentTrouble(local: LocalCache, remote: Remote): Trouble | undefined {
  const trouble = readJson<Trouble>(fileOf(local, remote))
  if (!trouble) return undefined
  const [ageMs, { downMs = 0 }] = [Math.abs(Date.now() - trouble.atMs), trouble]
  if (ageMs >= downMs + REMEMBERED_MS) return undefined
  return trouble.state === 'down' && ageMs >= downMs ? { ...trouble, state: 'failing' } : trouble
}

export function noteSlowness(local: LocalCache, remote: Remote, cause: string): void {
  const earlier = recentTrouble(local, remote)
  if (earlier?.state === 'down') return
  write(local, remote, { state: 'slow', cause, atMs: Date.now(), failures: earlier?.failures })
}

/** A server is left alone for longer each time that it fails anew, so a blip costs little. */
export function noteFailure(local: LocalCache, remote: Remote, error: unknown): void {
  const earlier = recentTrouble(local, remote)
  if (earlier?.state === 'down' && earlier.hasAskedToWait) return
  // The commands that were under way when it went down all count as one.
  const count = (earlier?.failures?.count ?? 0) + (earlier?.state === 'down' ? 0 : 1)
  const askedMs = error instanceof Refusal ? error.retryAfterMs : undefined
  const earlierDowns = count - FAILURES_UNTIL_DOWN
  const downMs =
    askedMs ?? (earlierDowns < 0 ? 0 : backoffMs(FIRST_DOWN_MS, earlierDowns, REMEMBERED_MS))
  write(local, remote, {
    state: downMs > 0 ? 'down' : 'failing',
    cause: messageOf(error),
    atMs: Date.now(),
    failures: { count },
    downMs: Math.min(downMs, MAX_DOWN_MS),
    hasAskedToWait: askedMs !== undefined,
  })
}

export function noteSuccess(local: LocalCache, remote: Remote): void {
  const trouble = recentTrouble(local, remote)
  const isHeldOff = trouble?.state === 'down' && trouble.hasAskedToWait
  if (trouble?.failures && !isHeldOff) orUndefined(() => removeIfThere(fileOf(local, remote)))
}

/** A local cache that cannot be written must not make a failure of a lookup. */
function write(local: LocalCache, remote: Remote, trouble: Trouble): void {
  orUndefined(() => writeAtomically(fileOf(local, remote), JSON.stringify(trouble)))
}
