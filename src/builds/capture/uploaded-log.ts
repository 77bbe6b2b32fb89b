/** Tells an execution log from the other files of a build's events, which come without their names. */
import type { Room } from '../../concurrency/sharing/work.js'
import { chunksOf } from '../../content/pieces.js'
import { decodedChunks, type Upload } from '../../content/upload.js'
import { decodeZstdStream } from '../../content/zstd/decode-stream.js'
import { CacheError } from '../../errors.js'
import { LogEntry } from '../../proto/generated/execution-log.js'
import { decode } from '../../proto/message.js'
import { Reader } from '../../proto/reader.js'
import { MAX_LOG_BYTES } from '../log/entries.js'

const ZSTD_MAGIC = Buffer.from('28b52ffd', 'hex')
/** A log's first entry is within this. */
const START_BYTES = 4096

/** The whole of an upload that is a log. Of another, it may read only the start. */
export async function uploadedLog(
  upload: Upload & { declaredBytes: number },
  room: Room,
): Promise<Buffer | undefined> {
  const { declaredBytes } = upload
  const limit = { bytes: declaredBytes, description: 'its declared size' }
  const notAsDeclared = () =>
    new CacheError('bad-request', `the upload does not have the ${declaredBytes} bytes declared`)
  let whole: Buffer | undefined
  let filled = 0
  for await (const chunk of decodedChunks(upload, limit, room)) {
    if (!whole) {
      const { length } = ZSTD_MAGIC
      if (!chunk.subarray(0, length).equals(ZSTD_MAGIC.subarray(0, chunk.length))) return undefined
      // For its copy on the way to the primary too.
      await room.take(2 * declaredBytes)
      whole = Buffer.allocUnsafe(declaredBytes)
    }
    if (filled + chunk.length > declaredBytes) throw notAsDeclared()
    filled += chunk.copy(whole, filled)
  }
  if (filled < declaredBytes) throw notAsDeclared()
  return whole && (await startsAsLog(whole, room)) ? whole : undefined
}

/** Undefined for a size that is within the limit. */
export function refusalOfSize(bytes: number): CacheError | undefined {
  if (bytes <= MAX_LOG_BYTES) return undefined
  const limit = `${MAX_LOG_BYTES / 2 ** 20} MiB`
  return new CacheError('too-large', `a log of ${bytes} bytes is over the limit of ${limit}`)
}

async function startsAsLog(file: Buffer, room: Room): Promise<boolean> {
  let start = Buffer.alloc(0)
  try {
    for await (const chunk of decodeZstdStream(chunksOf(file), { room })) {
      start = Buffer.concat([start, chunk.subarray(0, START_BYTES)])
      if (start.length >= START_BYTES) break
    }
    return decode(LogEntry, new Reader(start).bytes() as Buffer).invocation !== undefined
  } catch {
    return false
  }
}
