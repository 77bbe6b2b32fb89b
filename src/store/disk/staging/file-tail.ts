import type { FileHandle } from 'node:fs/promises'
import { borrow, recycle } from '../../../runtime/buffers.js'
import type { ByteSource } from '../../record-stream.js'

/** The disk takes a file in steps of this size while it arrives, so that little is left at its end. */
const SYNC_STEP_BYTES = 2 * 1024 * 1024

/** Appends frames to a file. Those that come during one write go together in the next. */
export class FileTail {
  /** Resolves once all that was appended is written. After a failure it stays rejected. */
  written: Promise<void> = Promise.resolve()
  #waiting: Buffer[] = []
  #unwrittenFrames = 0
  #hasFailed = false
  readonly #early = { sync: Promise.resolve(), isIdle: true, upToBytes: 0 }

  constructor(
    readonly file: FileHandle,
    private position: number,
  ) {}

  /** It recycles the frame. Await the result, which is a promise if more than `maxUnwritten` wait. */
  append(prefix: Buffer, frame: Buffer, maxUnwritten: number): Promise<void> | undefined {
    if (this.#hasFailed) return this.written
    this.#waiting.push(prefix, frame)
    if (this.#unwrittenFrames++ === 0) {
      this.written = this.#writeWaiting()
      this.written.catch(() => {
        this.#hasFailed = true
      })
    }
    return this.#unwrittenFrames > maxUnwritten ? this.written : undefined
  }

  /** What has been appended, from a position on. */
  async readFrom(start: number): Promise<ByteSource> {
    await this.written
    let at = start
    const take = async (bytes: number): Promise<Buffer> => {
      const { buffer, bytesRead } = await this.file.read(borrow(bytes), 0, bytes, at)
      at += bytesRead
      return buffer.subarray(0, bytesRead)
    }
    return { take, skip: async (bytes) => recycle(await take(bytes)) }
  }

  /** Makes what is written durable. */
  async sync(): Promise<void> {
    // The kernel reports a failed write to only one sync.
    await Promise.all([this.#early.sync, this.file.datasync()])
  }

  async close(): Promise<void> {
    await this.written.catch(() => {})
    await this.file.close()
  }

  async #writeWaiting(): Promise<void> {
    while (this.#waiting.length > 0) {
      const parts = this.#waiting.splice(0)
      this.position += await writeFully(this.file, parts, this.position)
      parts.forEach(recycle)
      this.#unwrittenFrames -= parts.length / 2
      this.#syncEarly()
    }
  }

  #syncEarly(): void {
    const early = this.#early
    if (!early.isIdle || this.position < early.upToBytes + SYNC_STEP_BYTES) return
    early.isIdle = false
    early.upToBytes = this.position
    early.sync = this.file.datasync()
    early.sync.then(
      () => Object.assign(early, { isIdle: true }),
      () => {}, // `sync` awaits it.
    )
  }
}

/** Resolves to the parts' length. */
export async function writeFully(file: FileHandle, parts: Buffer[], at: number): Promise<number> {
  const bytes = parts.reduce((sum, part) => sum + part.length, 0)
  const { bytesWritten } = await file.writev(parts, at)
  if (bytesWritten < bytes) {
    await writeFully(file, [Buffer.concat(parts).subarray(bytesWritten)], at + bytesWritten)
  }
  return bytes
}
