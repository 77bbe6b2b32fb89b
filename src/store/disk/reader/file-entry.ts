import { setImmediate } from 'node:timers/promises'
import type { Codec } from '../../../content/codec.js'
import type { Frame } from '../../../content/frame.js'
import { recycle } from '../../../runtime/buffers.js'
import type { Entry, Form } from '../../entries.js'
import type { RecordHeader } from '../../record.js'
import { readFrames } from '../../record-stream.js'
import { OWN_FILE, type Place } from '../format/index-entry.js'
import type { FileSource } from './file-source.js'
import type { HotCache, HotFrame } from './hot-cache.js'

const FRAMES_PER_TURN = 4

type Recalled = HotFrame & { offset: number }

/** A blob file opened for reading. With `hot`, each frame is taken from memory if it is there. */
export class FileEntry implements Entry {
  readonly zstdBytes: number

  constructor(
    readonly info: RecordHeader,
    private readonly file: number,
    /** It stands just after the header. */
    private readonly source: FileSource,
    /** Gives the error to throw for a failed read. */
    private readonly failure: (error: unknown) => Promise<Error>,
    private readonly codec: Codec,
    private readonly hot: HotCache | undefined,
  ) {
    this.zstdBytes = info.zstdBytes
  }

  async *frames(fromByte: number): AsyncGenerator<Frame> {
    for await (const frame of this.#walk(fromByte, 'zstd')) {
      if ('zstd' in frame) this.#keep(frame, 'zstd', frame.zstd)
      yield 'zstd' in frame ? frame : { ...frame, zstd: frame.bytes }
    }
  }

  decoded(start: number, end: number): AsyncGenerator<Buffer> {
    return this.codec.slices(this.#walk(start, 'plain'), start, end, async (frame) => {
      if (!('zstd' in frame)) return frame.bytes
      const plain = await this.codec.decode(frame)
      this.#keep(frame, 'plain', plain)
      recycle(frame.zstd)
      return plain
    })
  }

  close(): void {
    this.source.close()
  }

  async *#walk(fromByte: number, form: Form): AsyncGenerator<Frame | Recalled> {
    const recall = (offset: number): Recalled | undefined => {
      const frame = this.hot?.get(this.#placeOf(offset), form)
      return frame && { ...frame, offset }
    }
    try {
      let count = 0
      for await (const frame of readFrames(this.source, this.info, fromByte, recall)) {
        yield frame
        // Inline reads and a consumer that keeps up would never let another request run.
        if (++count % FRAMES_PER_TURN === 0) await setImmediate()
      }
    } catch (error) {
      throw await this.failure(error)
    }
  }

  #keep({ offset, zstd, logicalBytes }: Frame, form: Form, bytes: Buffer): void {
    this.hot?.keep(this.#placeOf(offset), form, { bytes, zstdBytes: zstd.length, logicalBytes })
  }

  /** Offsets in segments are never negative, so these are like no segment's places. */
  #placeOf(offset: number): Place {
    return { file: this.file, offset: OWN_FILE - offset }
  }
}
