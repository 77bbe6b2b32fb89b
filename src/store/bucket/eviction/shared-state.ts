import { randomBytes, randomUUID } from 'node:crypto'
import { setTimeout } from 'node:timers/promises'
import { z } from 'zod'
import { coalesced } from '../../../concurrency/coalesced.js'
import { SingleFlight } from '../../../concurrency/single-flight.js'
import { CacheError, messageOf, orUndefined } from '../../../errors.js'
import { ifStill, type ObjectStore, type Outcome, readObject } from '../object-store.js'
import { Horizons } from './horizons.js'

const STATE_VERSION = 1
const POLL_MS = 1000
/** A replica acts only on a state that it began to read less than this long ago. */
export const MAX_STATE_AGE_MS = 2500
export const LEASE_MS = 12_000
const MAX_STATE_BYTES = 1024 * 1024
const REMEMBERED_WRITES = 16
/** Each is several attempts already. */
const POLLS_BEFORE_DOWN = 3

const census = z.object({
  bytes: z.number(),
  entries: z.number(),
  /** The oldest last use that the last scan left. */
  oldestMs: z.number(),
})

export type Census = z.output<typeof census>

/** Of the whole bucket, and of each namespace rule in its order. */
export interface Censuses extends Census {
  ofRules: Census[]
}

/** What replicas share, as one small object. Times are the bucket's. */
const stateSchema = census.extend({
  version: z.number(),
  /** Changes if the bucket is emptied. */
  id: z.string(),
  /** By each namespace rule's pattern. All sizes are the last scan's, plus the writes reported since. */
  rules: z.array(z.tuple([z.string(), census])).optional(),
  /** Uncompressed bytes per stored byte, among recent writes. */
  expansion: z.number(),
  scanStartedMs: z.number(),
  scanTookMs: z.number(),
  /** An object last modified at or before this may be deleted at any moment, or already be gone. */
  horizonMs: z.number(),
  /** See `Horizons`. */
  horizons: z.array(z.tuple([z.array(z.string()), z.number()])).optional(),
  /** A nonce for each of the last writes that led to this state, newest first. */
  lineage: z.array(z.string()).optional(),
  /** The replica that is scanning or evicting. Its lease runs from the object's last change. */
  holder: z.string().optional(),
  /** The first and last name of the objects that the holder is deleting now. */
  deleting: z.tuple([z.string(), z.string()]).optional(),
})

export type State = z.output<typeof stateSchema>

export interface Snapshot {
  state: State
  horizons: Horizons
  /** The object's, and undefined if there is none. */
  version: string | undefined
  modifiedMs: number
  /** Differs from an earlier one if blobs may have been deleted, other than by eviction. */
  deletionMark: string
}

/** Every replica's view of the shared state. Its reads, once a second, show if the bucket is up. */
export class SharedState {
  latest!: Snapshot
  isUp = true
  #readStartedAt = -Infinity
  readonly #reads = new SingleFlight<void>()

  /** One write does for all the deletions that came before it began. */
  readonly announceDeletion = coalesced(() =>
    this.bucket.put(this.bucket.names.deletions, Buffer.from(randomUUID())),
  )

  constructor(
    private readonly bucket: ObjectStore,
    private readonly timeoutMs: number,
    private readonly warning: (message: string) => void,
  ) {}

  get isCurrent(): boolean {
    return this.isUp && performance.now() - this.#readStartedAt < MAX_STATE_AGE_MS
  }

  /** While the bucket is down, requests fail at once instead of each waiting for its timeout. */
  checkUp(): void {
    if (!this.isUp) throw new CacheError('unavailable', `${this.bucket.title} is not answering`)
  }

  async current(): Promise<Snapshot> {
    this.checkUp()
    return this.#since(performance.now() - MAX_STATE_AGE_MS)
  }

  /** A state that was read after this call began. */
  fresh(): Promise<Snapshot> {
    return this.#since(performance.now())
  }

  isLeased({ state, modifiedMs }: Snapshot): boolean {
    return state.holder !== undefined && this.bucket.nowMs() - modifiedMs < LEASE_MS
  }

  /** Replaces the state unless it has changed from `version`. */
  write(state: State, version: string | undefined, timeoutMs?: number): Outcome {
    const nonce = randomBytes(9).toString('base64url')
    const lineage = [nonce, ...(state.lineage ?? [])].slice(0, REMEMBERED_WRITES)
    const body = Buffer.from(JSON.stringify({ ...state, lineage }))
    const isDescendant = (content: Buffer): boolean => content.includes(nonce)
    return this.bucket.put(this.bucket.names.state, body, ifStill(version), {
      timeoutMs,
      isDescendant,
    })
  }

  /** Calls `onSnapshot` after each read, until `signal` stops it. */
  async poll(onSnapshot: (snapshot: Snapshot) => void, signal: AbortSignal): Promise<void> {
    const { title } = this.bucket
    for (let failures = 0; !signal.aborted; ) {
      try {
        const snapshot = await this.#since(performance.now() - POLL_MS / 2)
        if (!this.isUp) this.warning(`${title} answers again`)
        this.isUp = true
        failures = 0
        if (!signal.aborted) onSnapshot(snapshot)
      } catch (error) {
        const silentMs = performance.now() - this.#readStartedAt - POLL_MS
        const isDown = ++failures >= POLLS_BEFORE_DOWN || silentMs >= this.timeoutMs
        if (isDown && this.isUp && !signal.aborted)
          this.warning(`${title} is down: ${messageOf(error)}`)
        if (isDown) this.isUp = false
      }
      await setTimeout(POLL_MS, undefined, { signal }).catch(() => {})
    }
  }

  async #since(time: number): Promise<Snapshot> {
    while (this.#readStartedAt < time) await this.#reads.run('state', () => this.#read())
    return this.latest
  }

  async #read(): Promise<void> {
    const startedAt = performance.now()
    const [object, deletions] = await Promise.all([
      readObject(this.bucket, this.bucket.names.state, MAX_STATE_BYTES),
      readObject(this.bucket, this.bucket.names.deletions, MAX_STATE_BYTES),
    ])
    const stored = object && parseState(String(object.content))
    if (stored && stored.version !== STATE_VERSION) {
      throw new CacheError(
        'unavailable',
        `the bucket has format ${stored.version}, and this release reads format ${STATE_VERSION}`,
      )
    }
    const state = stored ?? emptyState(this.bucket.nowMs())
    this.latest = {
      state,
      horizons: new Horizons(state, this.bucket.names),
      version: object?.version,
      modifiedMs: object?.modifiedMs ?? 0,
      deletionMark: `${stored?.id} ${deletions?.content}`,
    }
    this.#readStartedAt = startedAt
  }
}

export function censusOf({ rules }: State, match: string | undefined): Census | undefined {
  return rules?.find(([pattern]) => pattern === match)?.[1]
}

function emptyState(nowMs: number): State {
  const nothing = { bytes: 0, entries: 0, scanStartedMs: 0, scanTookMs: 0, horizonMs: 0 }
  return { version: STATE_VERSION, id: randomUUID(), expansion: 1, oldestMs: nowMs, ...nothing }
}

/** A damaged state counts as none. The next scan restores all that it held. */
function parseState(text: string): State | undefined {
  const state = orUndefined(() => JSON.parse(text))
  const isOtherVersion = typeof state?.version === 'number' && state.version !== STATE_VERSION
  return isOtherVersion || stateSchema.safeParse(state).success ? state : undefined
}
