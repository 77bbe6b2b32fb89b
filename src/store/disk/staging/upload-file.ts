import type { FileHandle } from 'node:fs/promises'
import { eachFrame, type Frames } from '../../../content/frame.js'
import { recycle } from '../../../runtime/buffers.js'
import { RecordBuilder, type RecordHeader, type RecordIdentity } from '../../record.js'

/**
 * The disk takes a file in steps of this size while it arrives, so that little is left at its end.
 */
const SYNC_STEP_BYTES = 2 * 1024 * 1024

/**
 * Streams frames into a new file as one record, and syncs it. `growTo` is awaited with the file's
 * next length before each write. The caller removes the file on failure.
 */
export async function writeUploadFile(
  create: () => Promise<FileHandle>,
  identity: RecordIdentity,
  frames: Frames,
  salt: number,
  growTo: (fileBytes: number) => Promise<void> | undefined,
): Promise<RecordHeader> {
  let file: FileHandle | undefined
  const early = { sync: Promise.resolve(), isIdle: true, upToBytes: 0 }
  try {
    const builder = new RecordBuilder(identity)
    for await (const frame of eachFrame(frames)) {
      const position = builder.recordBytes
      const prefix = builder.add(frame)
      await growTo(builder.recordBytes)
      file ??= await create()
      await writeFully(file, [prefix, frame.zstd], position)
      recycle(frame.zstd)
      if (!early.isIdle || position < early.upToBytes + SYNC_STEP_BYTES) continue
      early.isIdle = false
      early.upToBytes = position
      early.sync = file.datasync()
      early.sync.then(
        () => Object.assign(early, { isIdle: true }),
        () => {}, // It is awaited below.
      )
    }
    const { header, bytes } = builder.finish(salt)
    file ??= await create()
    await writeFully(file, [bytes], 0)
    // The kernel reports a failed write to only one sync.
    await Promise.all([early.sync, file.datasync()])
    return header
  } finally {
    await file?.close()
  }
}

async function writeFully(file: FileHandle, parts: Buffer[], position: number): Promise<void> {
  const { bytesWritten } = await file.writev(parts, position)
  if (bytesWritten < parts.reduce((sum, part) => sum + part.length, 0)) {
    await writeFully(file, [Buffer.concat(parts).subarray(bytesWritten)], position + bytesWritten)
  }
}
