import { KeyedMutex } from '../../concurrency/keyed-mutex.js'
import { SingleFlight } from '../../concurrency/single-flight.js'
import { type Frames, isOneFrame } from '../../content/frame.js'
import { CacheError } from '../../errors.js'
import { recycle } from '../../runtime/buffers.js'
import { isSameWrite, type WriteOptions } from '../entries.js'
import { type EntryKey, packKey } from '../key.js'
import type { RecordHeader, RecordIdentity } from '../record.js'
import { encodeSmallRecord, RecordBuilder } from '../record.js'
import type { BucketReader } from './bucket-reader.js'
import { entryIn } from './listing.js'
import { SALT, sightedInfo } from './object-reader.js'
import type { Condition, Outcome, Upload, Uploads } from './object-store.js'
import { REPLACED } from './object-store.js'

const MAX_TRIES = 3

export interface Written {
  header: RecordHeader
  /** The whole record, if it was small enough to be in memory. */
  bytes?: Buffer
}

/** Puts records into the bucket, so that neither a race nor eviction can lose one unnoticed. */
export class ObjectWriter {
  readonly #blobPuts = new SingleFlight<boolean>()
  readonly #overwrites = new KeyedMutex()
  readonly #waitingOverwrites = new Map<string, { bytes: Buffer; outcome: Outcome }>()

  constructor(
    private readonly reader: BucketReader,
    private readonly uploads: Uploads,
  ) {}

  /** Resolves to undefined if `ifAbsent` or `replacing` stands against it. */
  async write(key: EntryKey, frames: Frames, options: WriteOptions): Promise<Written | undefined> {
    const { ifAbsent, replacing } = options
    const { bucket } = this.reader
    const name = bucket.names.entry(key)
    const ifUnreplaced = async (): Promise<Condition | undefined> => {
      const found = replacing && (await entryIn(bucket, name))
      return found && isSameWrite(found.info, replacing) ? { ifVersion: found.version } : undefined
    }
    const earlier = await ifUnreplaced()
    if (replacing && !earlier) return undefined

    const upload = this.uploads.start(name)
    try {
      const written = await this.#encode({ ...options, key: packKey(key) }, frames, upload)
      const { header, bytes } = written
      const store = (condition?: Condition) =>
        bytes
          ? this.#putWhole(key, { header, bytes }, condition)
          : this.#commit(key, upload, condition)
      if (await store(ifAbsent ? { ifAbsent } : earlier)) return written
      // It may have been only a touch that changed the version.
      const touched = await ifUnreplaced()
      return touched && (await store(touched)) ? written : undefined
    } finally {
      await upload.close()
    }
  }

  /** A record that outgrows its head goes into `upload`. */
  async #encode(identity: RecordIdentity, frames: Frames, upload: Upload): Promise<Written> {
    if (isOneFrame(frames)) {
      const record = encodeSmallRecord(identity, frames, SALT)
      recycle(frames.zstd)
      return record
    }
    const builder = new RecordBuilder(identity)
    const head = Buffer.allocUnsafeSlow(this.uploads.headBytes)
    let filled = builder.recordBytes
    for await (const frame of frames) {
      for (const bytes of [builder.add(frame), frame.zstd]) {
        const copied = bytes.copy(head, filled)
        filled += copied
        if (copied < bytes.length) await upload.append(bytes.subarray(copied))
      }
      recycle(frame.zstd)
    }
    const { header, bytes } = builder.finish(SALT)
    head.set(bytes)
    if (header.recordBytes === filled) return { header, bytes: head.subarray(0, filled) }
    await upload.end(head)
    return { header }
  }

  async #commit(key: EntryKey, upload: Upload, condition?: Condition): Promise<boolean> {
    const { bucket, useTracker } = this.reader
    const isStored = (await upload.commit(condition)) !== undefined
    if (!isStored && condition && 'ifVersion' in condition) return false
    // Its time may be that of the upload's start, so it is looked at like an old object.
    const isThere = await useTracker.survived(bucket.names.entry(key))
    if (isThere && (await this.reader.isPresentNow(key))) return isStored
    throw lostRace()
  }

  async #putWhole(key: EntryKey, record: Required<Written>, condition?: Condition) {
    if (key.kind !== 'cas' || !(condition && 'ifAbsent' in condition))
      return this.#put(key, record, condition)
    // Blobs of one name are the same, so one upload does for all who send it at once.
    let isOurs = false
    const isStored = await this.#blobPuts.run(this.reader.bucket.names.entry(key), () => {
      isOurs = true
      return this.#put(key, record, condition)
    })
    return isStored && isOurs
  }

  async #put(key: EntryKey, { header, bytes }: Required<Written>, condition?: Condition) {
    const { bucket, shared, useTracker } = this.reader
    const name = bucket.names.entry(key)
    for (let tries = 0; tries < MAX_TRIES; tries++) {
      const before = (await shared.current()).state
      const seen = { ...useTracker.stamp(), modifiedMs: useTracker.modifiedNowMs() }
      const version = await (condition
        ? bucket.put(name, bytes, condition)
        : this.#overwrite(name, bytes))
      if (version === undefined) {
        if (condition && 'ifVersion' in condition) return false
        if (await this.reader.isPresentNow(key)) return false
        continue
      }
      // Eviction may have picked an earlier object of this name. Its delete then takes this one,
      // and even after that one has gone, if it is sent twice.
      const after = (await shared.current()).state
      const isAtRisk = before.holder !== undefined || after.horizonMs !== before.horizonMs
      if (isAtRisk && !(await useTracker.survived(name))) continue
      useTracker.remember(name, {
        ...seen,
        version,
        bytes: bytes.length,
        info: sightedInfo(header),
      })
      return true
    }
    throw lostRace()
  }

  /** Of those that wait for an earlier one, only the last is sent: it would replace the others. */
  async #overwrite(name: string, bytes: Buffer): Outcome {
    const send = (): Outcome => {
      this.#waitingOverwrites.delete(name)
      return this.reader.bucket.overwrite(name, next.bytes)
    }
    const next = this.#waitingOverwrites.get(name) ?? {
      bytes,
      outcome: this.#overwrites.run(name, send),
    }
    this.#waitingOverwrites.set(name, Object.assign(next, { bytes }))
    const version = await next.outcome
    return next.bytes === bytes ? version : version && REPLACED
  }
}

function lostRace(): CacheError {
  return new CacheError('unavailable', 'the entry was removed while it was written: send it again')
}
