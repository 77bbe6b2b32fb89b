import { randomBytes, randomUUID } from 'node:crypto'
import { setTimeout } from 'node:timers/promises'
import { KeyedMutex } from '../../../concurrency/keyed-mutex.js'
import { CacheError, messageOf } from '../../../errors.js'
import type { Bucket } from '../s3/bucket.js'
import { type HorizonList, Horizons } from './horizons.js'

const STATE_VERSION = 1
const POLL_MS = 1000
/** A replica acts only on a state that it began to read less than this long ago. */
export const MAX_STATE_AGE_MS = 2500
export const LEASE_MS = 12_000
const MAX_STATE_BYTES = 1024 * 1024
const REMEMBERED_WRITES = 16
/** Each is several attempts already. */
const POLLS_BEFORE_DOWN = 3

export interface Census {
  bytes: number
  entries: number
  /** The oldest last use that the last scan left. */
  oldestMs: number
}

/** What replicas share, as one small object. Times are S3's. */
export interface State extends Census {
  version: number
  /** Changes if the bucket is emptied. */
  id: string
  /** By each namespace rule's pattern. All sizes are the last scan's, plus the writes reported since. */
  rules?: [match: string, census: Census][]
  /** Uncompressed bytes per stored byte, among recent writes. */
  expansion: number
  scanStartedMs: number
  scanTookMs: number
  /** An object last modified at or before this may be deleted at any moment, or already be gone. */
  horizonMs: number
  /** See `Horizons`. */
  horizons?: HorizonList
  /** Gives every write an ETag of its own. */
  nonce?: string
  /** The nonces of the last writes that led to this state, newest first. */
  lineage?: string[]
  /** The replica that is scanning or evicting. Its lease runs from the object's last change. */
  holder?: string
  /** The first and last name of the objects that the holder is deleting now. */
  deleting?: [string, string]
}

export interface Snapshot {
  state: State
  horizons: Horizons
  /** Undefined if the object does not exist. */
  etag: string | undefined
  modifiedMs: number
  /** Differs from an earlier one if blobs may have been deleted, other than by eviction. */
  deletionMark: string
}

/**
 * Every replica's view of the shared state, read once a second. The reads also show if S3 is up.
 */
export class SharedState {
  latest!: Snapshot
  isUp = true
  #readStartedAt = -Infinity
  #reading: Promise<void> | undefined
  readonly #announcements = new KeyedMutex()
  #nextAnnouncement: Promise<unknown> | undefined

  constructor(
    private readonly bucket: Bucket,
    private readonly warning: (message: string) => void,
  ) {}

  get isCurrent(): boolean {
    return this.isUp && performance.now() - this.#readStartedAt < MAX_STATE_AGE_MS
  }

  /** While S3 is down, requests fail at once instead of each waiting for its timeout. */
  checkUp(): void {
    if (!this.isUp) throw new CacheError('unavailable', 'S3 is not answering')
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
    return state.holder !== undefined && this.bucket.connection.nowMs() - modifiedMs < LEASE_MS
  }

  /** Replaces the state unless it has changed from `etag`. Resolves to the new ETag. */
  write(state: State, etag: string | undefined, timeoutMs?: number): Promise<string | undefined> {
    const nonce = randomBytes(9).toString('base64url')
    const lineage = [nonce, ...(state.lineage ?? [])].slice(0, REMEMBERED_WRITES)
    const body = Buffer.from(JSON.stringify({ ...state, nonce, lineage }))
    const condition = etag === undefined ? ({ ifAbsent: true } as const) : { ifEtag: etag }
    const isDescendant = (content: Buffer): boolean => content.includes(nonce)
    return this.bucket.put(this.bucket.names.state, body, condition, { timeoutMs, isDescendant })
  }

  /** One write does for all the deletions that came before it began. */
  async announceDeletion(): Promise<void> {
    this.#nextAnnouncement ??= this.#announcements.run('', () => {
      this.#nextAnnouncement = undefined
      return this.bucket.put(this.bucket.names.deletions, Buffer.from(randomUUID()))
    })
    await this.#nextAnnouncement
  }

  /** Calls `onSnapshot` after each read, until `signal` stops it. */
  async poll(onSnapshot: (snapshot: Snapshot) => void, signal: AbortSignal): Promise<void> {
    const { timeoutMs } = this.bucket.connection.options
    for (let failures = 0; !signal.aborted; ) {
      try {
        const snapshot = await this.#since(performance.now() - POLL_MS / 2)
        if (!this.isUp) this.warning('S3 answers again')
        this.isUp = true
        failures = 0
        if (!signal.aborted) onSnapshot(snapshot)
      } catch (error) {
        const silentMs = performance.now() - this.#readStartedAt - POLL_MS
        const isDown = ++failures >= POLLS_BEFORE_DOWN || silentMs >= timeoutMs
        if (isDown && this.isUp && !signal.aborted) this.warning(`S3 is down: ${messageOf(error)}`)
        if (isDown) this.isUp = false
      }
      await setTimeout(POLL_MS, undefined, { signal }).catch(() => {})
    }
  }

  async #since(time: number): Promise<Snapshot> {
    while (this.#readStartedAt < time) {
      this.#reading ??= this.#read().finally(() => {
        this.#reading = undefined
      })
      await this.#reading
    }
    return this.latest
  }

  async #read(): Promise<void> {
    const startedAt = performance.now()
    const [object, deletions] = await Promise.all([
      this.bucket.read(this.bucket.names.state, MAX_STATE_BYTES),
      this.bucket.read(this.bucket.names.deletions, MAX_STATE_BYTES),
    ])
    const stored = object && parseState(String(object.content))
    if (stored && stored.version !== STATE_VERSION) {
      throw new CacheError(
        'unavailable',
        `the bucket has format ${stored.version}, and this release reads format ${STATE_VERSION}`,
      )
    }
    const state = stored ?? emptyState(this.bucket.connection.nowMs())
    // A replica that leaves the lineage alone knows only `horizonMs`, and may evict up to that.
    if (state.lineage?.[0] !== state.nonce) state.horizons = undefined
    this.latest = {
      state,
      horizons: new Horizons(state, this.bucket.names),
      etag: object?.etag,
      modifiedMs: object?.modifiedMs ?? 0,
      deletionMark: `${stored?.id} ${deletions?.content}`,
    }
    this.#readStartedAt = startedAt
  }
}

function emptyState(nowMs: number): State {
  const nothing = { bytes: 0, entries: 0, scanStartedMs: 0, scanTookMs: 0, horizonMs: 0 }
  return { version: STATE_VERSION, id: randomUUID(), expansion: 1, oldestMs: nowMs, ...nothing }
}

/** A damaged state counts as none. The next scan restores all that it held. */
function parseState(text: string): State | undefined {
  try {
    const state: Record<string, unknown> = JSON.parse(text)
    const isWhole = Object.entries(emptyState(0)).every(
      ([key, value]) => typeof state[key] === typeof value,
    )
    const hasLists = ['rules', 'horizons', 'lineage'].every((key) =>
      Array.isArray(state[key] ?? []),
    )
    const isOtherVersion = typeof state.version === 'number' && state.version !== STATE_VERSION
    return (isWhole && hasLists) || isOtherVersion ? (state as unknown as State) : undefined
  } catch {
    return undefined
  }
}
