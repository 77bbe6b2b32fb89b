import { SingleFlight } from '../../concurrency/single-flight.js'
import { type Frames, isOneFrame } from '../../content/frame.js'
import { CacheError } from '../../errors.js'
import { recycle } from '../../runtime/buffers.js'
import { isSameWrite, type WriteOptions } from '../entries.js'
import { type EntryKey, packKey } from '../key.js'
import { encodeSmallRecord, infoOf, type RecordHeader } from '../record.js'
import type { SharedState, State } from './eviction/shared-state.js'
import type { UseTracker } from './eviction/use-tracker.js'
import type { Bucket, Condition } from './s3/bucket.js'
import { entryIn } from './listing.js'
import { RecordUpload, SALT } from './s3/upload.js'

const MAX_TRIES = 3

export interface Written {
  header: RecordHeader
  /** The whole record, if it was small enough to be in memory. */
  bytes?: Buffer
}

/** Puts records into the bucket, so that neither a race nor eviction can lose one unnoticed. */
export class ObjectWriter {
  readonly #blobPuts = new SingleFlight<boolean>()

  constructor(
    private readonly bucket: Bucket,
    private readonly shared: SharedState,
    private readonly useTracker: UseTracker,
    private readonly partBytes: number,
    /** Whether the bucket has the entry and will keep it. */
    private readonly isPresent: (key: EntryKey) => Promise<boolean>,
  ) {}

  /** Resolves to undefined if `ifAbsent` or `replacing` stands against it. */
  async write(key: EntryKey, frames: Frames, options: WriteOptions): Promise<Written | undefined> {
    const identity = { ...options, key: packKey(key) }
    const { ifAbsent, replacing } = options
    const earlier = replacing && (await entryIn(this.bucket, this.bucket.names.entry(key)))
    if (replacing && !isSameWrite(earlier?.info, replacing)) return undefined
    const condition: Condition | undefined = ifAbsent
      ? { ifAbsent }
      : earlier && { ifEtag: earlier.etag }
    if (isOneFrame(frames)) {
      const record = encodeSmallRecord(identity, frames, SALT)
      recycle(frames.zstd)
      return (await this.#putWhole(key, record, condition)) ? record : undefined
    }

    const upload = new RecordUpload(
      this.bucket,
      this.bucket.names.entry(key),
      identity,
      this.partBytes,
    )
    try {
      const { header, bytes } = await upload.fill(frames)
      if (bytes)
        return (await this.#putWhole(key, { header, bytes }, condition))
          ? { header, bytes }
          : undefined
      const etag = await upload.complete(condition)
      if (etag === undefined && replacing) return undefined
      // Its LastModified may be the start of the upload, so it is looked at like an old object.
      const isSafe =
        (await this.useTracker.survived(this.bucket.names.entry(key))) &&
        (await this.isPresent(key))
      if (!isSafe) throw lostRace()
      return etag === undefined ? undefined : { header }
    } finally {
      await upload.cleanUp()
    }
  }

  async #putWhole(
    key: EntryKey,
    record: Required<Written>,
    condition?: Condition,
  ): Promise<boolean> {
    if (key.kind !== 'cas' || !(condition && 'ifAbsent' in condition))
      return this.#put(key, record, condition)
    // Blobs of one name are the same, so one upload does for all who send it at once.
    let isOurs = false
    const isStored = await this.#blobPuts.run(this.bucket.names.entry(key), () => {
      isOurs = true
      return this.#put(key, record, condition)
    })
    return isStored && isOurs
  }

  async #put(
    key: EntryKey,
    { header, bytes }: Required<Written>,
    condition: Condition | undefined,
  ): Promise<boolean> {
    const name = this.bucket.names.entry(key)
    for (let tries = 0; tries < MAX_TRIES; tries++) {
      const before = (await this.shared.current()).state
      const seen = { ...this.useTracker.stamp(), modifiedMs: this.useTracker.modifiedNowMs() }
      const etag = await (condition
        ? this.bucket.put(name, bytes, condition)
        : this.bucket.overwrite(name, bytes))
      if (etag === undefined) {
        if ((condition && 'ifEtag' in condition) || (await this.isPresent(key))) return false
        continue
      }
      // Eviction may have picked an earlier object of this name. Its delete then takes this one,
      // and even after that one has gone, if it is sent twice.
      const after = (await this.shared.current()).state
      const isAtRisk = before.holder !== undefined || haveMoved(before, after)
      if (isAtRisk && !(await this.useTracker.survived(name))) continue
      this.useTracker.remember(name, {
        ...seen,
        etag,
        bytes: bytes.length,
        info: infoOf(header),
      })
      return true
    }
    throw lostRace()
  }
}

function haveMoved(before: State, after: State): boolean {
  return after.horizonMs !== before.horizonMs || !after.horizons !== !before.horizons
}

function lostRace(): CacheError {
  return new CacheError('unavailable', 'the entry was removed while it was written: send it again')
}
