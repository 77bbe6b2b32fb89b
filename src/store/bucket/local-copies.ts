import { SingleFlight } from '../../concurrency/single-flight.js'
import { hashOf } from '../../content/digest.js'
import type { Frame, Frames } from '../../content/frame.js'
import { isCacheError, undefinedIfCacheError } from '../../errors.js'
import { unshared } from '../../runtime/buffers.js'
import { isSpliced } from '../chunk-list.js'
import { type Entries, type Entry, entryOf, type Form } from '../entries.js'
import type { EntryKey } from '../key.js'
import { decodeOnlyFrame, type RecordHeader } from '../record.js'
import { bufferSource, readFrames } from '../record-stream.js'
import type { ObjectNames } from './object-names.js'
import type { ObjectReader, OpenObject } from './object-reader.js'

/** A client would wait too long for the first byte of a larger object, so it is streamed. */
const MAX_FILL_BYTES = 256 * 1024 * 1024

/** One download, as all who waited for it can use it. Only one of them can take `unclaimed`. */
type Fetched =
  | { entry: Entry }
  | { localKey: EntryKey; header: RecordHeader }
  | { unclaimed: OpenObject | undefined }

/** Reads from the bucket through the local disk store, with one download for concurrent readers. */
export class LocalCopies {
  readonly fetches = new SingleFlight<Fetched | undefined>()

  constructor(
    private readonly disk: Entries,
    private readonly names: ObjectNames,
    private readonly reader: ObjectReader,
  ) {}

  /** A local copy of a blob. A local disk that fails is no reason to fail a read. */
  read(key: EntryKey, form: Form, wholeBytes?: number): Promise<Entry | undefined> {
    return this.disk.read(key, form, wholeBytes).catch(undefinedIfCacheError)
  }

  async fetch(key: EntryKey, form: Form, wholeBytes?: number): Promise<Entry | undefined> {
    const fetched = await this.fetches.run(this.names.entry(key), () => this.#download(key))
    if (!fetched || 'entry' in fetched) return fetched?.entry
    let object: OpenObject | undefined
    if ('localKey' in fetched) {
      const copy = await this.read(fetched.localKey, form, wholeBytes)
      if (copy) return describedBy(fetched.header, copy)
    } else {
      object = fetched.unclaimed
      fetched.unclaimed = undefined
    }
    object ??= await this.reader.open(key)
    return object && { ...object, info: object.header, zstdBytes: object.header.zstdBytes }
  }

  /** Keeps a blob whose whole record has just been uploaded. */
  async keep(key: EntryKey, header: RecordHeader, record: Buffer): Promise<void> {
    const frames =
      header.frameCount === 1
        ? decodeOnlyFrame(record, header)
        : readFrames(bufferSource(record.subarray(header.headerBytes)), header, 0)
    if (this.#fits(header)) await this.#store(key, header, frames).catch(undefinedIfCacheError)
  }

  async drop(key: EntryKey): Promise<void> {
    await this.disk.delete(key).catch(undefinedIfCacheError)
  }

  async #download(key: EntryKey): Promise<Fetched | undefined> {
    const object = await this.reader.open(key)
    if (!object) return undefined
    const { header, sighting } = object
    if (header.frameCount > 1 && !this.#fits(header)) return { unclaimed: object }
    try {
      if (header.frameCount === 1) {
        const first = (await object.frames(0).next()).value as Frame
        const frame = { ...first, zstd: unshared(first.zstd) }
        if (key.kind === 'cas' && !isSpliced(header))
          await this.#store(key, header, frame).catch(undefinedIfCacheError)
        return { entry: entryOf(header, frame) }
      }
      // Other entries can change, so a copy is kept under the name of its version.
      const version = Buffer.from(`${key.name} ${sighting.version} ${header.writtenMs}`)
      const localKey = key.kind === 'cas' ? key : { ...key, name: hashOf('sha256', version) }
      const [held] = await this.disk.stat([localKey])
      if (!held) await this.#store(localKey, header, object.frames(0))
      return { localKey, header }
    } catch (error) {
      if (isCacheError(error, 'corrupt')) return undefined
      // The fault may be the local disk's, so each reader tries the bucket by itself.
      return undefinedIfCacheError(error) ?? { unclaimed: undefined }
    } finally {
      object.close()
    }
  }

  /** A list of chunks is never copied: another list, or the whole blob, may take its place. */
  #fits(header: RecordHeader): boolean {
    return (
      !isSpliced(header) &&
      header.recordBytes <= Math.min(MAX_FILL_BYTES, this.disk.maxEntryBytes / 2)
    )
  }

  async #store(key: EntryKey, header: RecordHeader, frames: Frames): Promise<void> {
    await this.disk.writeFrames(key, frames, { ...header, ifAbsent: true })
  }
}

/** A copy's own record has the time at which the copy was made. */
function describedBy(info: RecordHeader, copy: Entry): Entry {
  return {
    info,
    plain: copy.plain,
    zstdBytes: copy.zstdBytes,
    frames: (fromByte) => copy.frames(fromByte),
    decoded: copy.decoded?.bind(copy),
    close: () => copy.close(),
  }
}
