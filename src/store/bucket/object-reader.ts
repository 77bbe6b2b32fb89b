import { Semaphore } from '../../concurrency/semaphore.js'
import { SingleFlight } from '../../concurrency/single-flight.js'
import type { Frame } from '../../content/frame.js'
import { isCacheError } from '../../errors.js'
import type { EntryInfo } from '../entries.js'
import { type EntryKey, packKey } from '../key.js'
import { corrupt, infoOf, MAX_HEADER_BYTES, type RecordHeader } from '../record.js'
import { readFrames, readHeader } from '../record-stream.js'
import type { SharedState } from './eviction/shared-state.js'
import type { Sighting, UseTracker } from './eviction/use-tracker.js'
import type { ObjectStore } from './object-store.js'

/** Objects have no neighbours to be mistaken for, so their checksums need no secret. */
export const SALT = 0
const PARALLEL_PROBES = 64

/** An object whose header has been read and checked. It must be closed. */
export interface OpenObject {
  header: RecordHeader
  sighting: Sighting
  frames(fromByte: number): AsyncGenerator<Frame>
  close(): void
}

export function sightedInfo(header: RecordHeader): EntryInfo {
  return { ...infoOf(header), zstdBytes: header.zstdBytes }
}

/** Reads records from the bucket. `onDamage` is awaited for an object that is corrupt. */
export class ObjectReader {
  readonly probes = new SingleFlight<Sighting | undefined>()
  readonly #slots = new Semaphore(PARALLEL_PROBES)

  constructor(
    private readonly bucket: ObjectStore,
    private readonly shared: SharedState,
    private readonly useTracker: UseTracker,
    private readonly onDamage: (key: EntryKey, detail: string) => Promise<void>,
  ) {}

  /** Asks for the start of an object, which costs what a HEAD does and brings its header. */
  probe(key: EntryKey): Promise<Sighting | undefined> {
    return this.probes.run(this.bucket.names.entry(key), () =>
      this.#slots.run(async () => {
        const object = await this.open(key, MAX_HEADER_BYTES)
        object?.close()
        return object?.sighting
      }),
    )
  }

  async open(key: EntryKey, firstBytes?: number): Promise<OpenObject | undefined> {
    this.shared.checkUp()
    const name = this.bucket.names.entry(key)
    const stamp = this.useTracker.stamp()
    const object = await this.bucket.get(name, firstBytes)
    if (!object) return void this.useTracker.forget(name)
    const { body, ...facts } = object
    try {
      if (facts.bytes === 0) throw corrupt('the object is empty')
      const header = await readHeader(body, SALT)
      if (header.key !== packKey(key)) throw corrupt('another record is in its place')
      if (header.recordBytes !== facts.bytes) throw corrupt('the object has the wrong length')
      if (firstBytes !== undefined) await body.skip(firstBytes)
      const sighting = { ...facts, ...stamp, info: sightedInfo(header) }
      this.useTracker.remember(name, sighting)
      const frames = (fromByte: number) => this.#checked(key, readFrames(body, header, fromByte))
      return { header, sighting, frames, close: () => body.close() }
    } catch (error) {
      body.close()
      if (!isCacheError(error, 'corrupt')) throw error
      await this.onDamage(key, error.message)
      return undefined
    }
  }

  async *#checked(key: EntryKey, frames: AsyncGenerator<Frame>): AsyncGenerator<Frame> {
    try {
      yield* frames
    } catch (error) {
      if (isCacheError(error, 'corrupt')) await this.onDamage(key, error.message)
      throw error
    }
  }
}
