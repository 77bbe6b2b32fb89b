import { randomUUID } from 'node:crypto'
import { setTimeout } from 'node:timers/promises'
import { CacheError, messageOf } from '../../errors.js'
import type { Bucket } from './bucket.js'
import type { ObjectNames } from './object-names.js'

const STATE_VERSION = 1
const POLL_MS = 1000
/** A replica acts only on a state that it began to read less than this long ago. */
export const MAX_STATE_AGE_MS = 2500
export const LEASE_MS = 12_000

/** What replicas share, as one small object. Times are S3's. */
export interface State {
  version: number
  /** Changes if the bucket is emptied. */
  id: string
  /** From the last scan, plus the writes reported since. */
  bytes: number
  entries: number
  /** Uncompressed bytes per stored byte, among recent writes. */
  expansion: number
  scanStartedMs: number
  scanTookMs: number
  /** The oldest last use that the last scan left. */
  oldestMs: number
  /** An object last modified at or before this may be deleted at any moment, or already be gone. */
  horizonMs: number
  /** The replica that is scanning or evicting. Its lease runs from the object's last change. */
  holder?: string
  /** The first and last name of the objects that the holder is deleting now. */
  deleting?: [string, string]
}

export interface Snapshot {
  state: State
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

  constructor(
    private readonly bucket: Bucket,
    private readonly names: ObjectNames,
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
    // The nonce gives every write an ETag of its own.
    const body = Buffer.from(JSON.stringify({ ...state, nonce: randomUUID() }))
    const condition = etag === undefined ? ({ ifAbsent: true } as const) : { ifEtag: etag }
    return this.bucket.put(this.names.state, body, condition, { timeoutMs })
  }

  async announceDeletion(): Promise<void> {
    await this.bucket.put(this.names.deletions, Buffer.from(randomUUID()))
  }

  /** Calls `onSnapshot` after each read, until `signal` stops it. */
  async poll(onSnapshot: (snapshot: Snapshot) => void, signal: AbortSignal): Promise<void> {
    while (!signal.aborted) {
      try {
        const snapshot = await this.#since(performance.now() - POLL_MS / 2)
        if (!this.isUp) this.warning('S3 answers again')
        this.isUp = true
        if (!signal.aborted) onSnapshot(snapshot)
      } catch (error) {
        if (this.isUp && !signal.aborted) this.warning(`S3 is down: ${messageOf(error)}`)
        this.isUp = false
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
      this.bucket.getText(this.names.state),
      this.bucket.getText(this.names.deletions),
    ])
    const stored = object && parseState(object.text)
    if (stored && stored.version !== STATE_VERSION) {
      throw new CacheError(
        'unavailable',
        `the bucket has format ${stored.version}, and this release reads format ${STATE_VERSION}`,
      )
    }
    this.latest = {
      state: stored ?? emptyState(this.bucket.connection.nowMs()),
      etag: object?.etag,
      modifiedMs: object?.modifiedMs ?? 0,
      deletionMark: `${stored?.id} ${deletions?.text}`,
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
    const isOtherVersion = typeof state.version === 'number' && state.version !== STATE_VERSION
    return isWhole || isOtherVersion ? (state as unknown as State) : undefined
  } catch {
    return undefined
  }
}
