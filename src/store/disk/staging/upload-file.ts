import type { FileHandle } from 'node:fs/promises'
import { eachFrame, type Frames } from '../../../content/frame.js'
import type { WriteOptions } from '../../entries.js'
import { RecordBuilder, type RecordHeader, type RecordIdentity } from '../../record.js'
import { readFrames } from '../../record-stream.js'
import { FileTail, writeFully } from './file-tail.js'

/**
 * Frames that all uploads together may go on without having written. An upload that waits for each
 * write leaves the compressor idle, since the write queues behind it in the thread pool.
 */
const SHARED_UNWRITTEN_FRAMES = 16

/** Writes uploads to files of their own. */
export class UploadFiles {
  #openCount = 0

  constructor(
    private readonly salt: number,
    private readonly create: (path: string) => Promise<FileHandle>,
  ) {}

  /**
   * Streams frames into a new file as one record, and syncs it. `growTo` is awaited with the file's
   * next length before each write. The caller removes the file on failure.
   */
  async write(
    path: string,
    identity: RecordIdentity,
    frames: Frames,
    growTo: (fileBytes: number) => Promise<void> | undefined,
    onReadBack: WriteOptions['onReadBack'],
  ): Promise<RecordHeader> {
    const builder = new RecordBuilder(identity)
    const framesAt = builder.recordBytes
    let tail: FileTail | undefined
    onReadBack?.(async function* () {
      if (tail) yield* readFrames(await tail.readFrom(framesAt), builder.finish(0).header, 0)
    })
    this.#openCount++
    try {
      for await (const frame of eachFrame(frames)) {
        const prefix = builder.add(frame)
        await growTo(builder.recordBytes)
        tail ??= new FileTail(await this.create(path), framesAt)
        await tail.append(prefix, frame.zstd, Math.floor(SHARED_UNWRITTEN_FRAMES / this.#openCount))
      }
      const { header, bytes } = builder.finish(this.salt)
      tail ??= new FileTail(await this.create(path), framesAt)
      await Promise.all([tail.written, writeFully(tail.file, [bytes], 0)])
      await tail.sync()
      return header
    } finally {
      this.#openCount--
      await tail?.close()
    }
  }
}
