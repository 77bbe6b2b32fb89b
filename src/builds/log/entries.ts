/** Cuts a compact execution log into its entries, within limits. */
import { decodeZstdStream } from '../../content/zstd/decode-stream.js'
import { CacheError, messageOf } from '../../errors.js'
import { LogEntry, LoggedInputSet } from '../../proto/generated/execution-log.js'
import { decode, type MessageType } from '../../proto/message.js'
import { Reader } from '../../proto/reader.js'

const MIB = 1024 * 1024
export const MAX_LOG_BYTES = 64 * MIB
const MAX_DECODED_BYTES = 1024 * MIB
/** Beyond the first so many bytes, a log that expands more than this is a bomb. */
const [FREE_BYTES, MAX_RATIO] = [32 * MIB, 1000]
const MAX_ENTRY_BYTES = 8 * MIB
/** In one entry. Each takes far more memory than its bytes. */
const MAX_FIELDS = 500_000
const MAX_ENTRIES = 2_000_000
/** Of the length of an entry that is within the limit. */
const MAX_PREFIX_BYTES = 4

export function malformed(why: string): CacheError {
  return new CacheError('bad-request', `the execution log is malformed: ${why}`)
}

export function over(limit: string): CacheError {
  return new CacheError('too-large', `the execution log is over the limit of ${limit}`)
}

export async function* entriesIn(log: Buffer): AsyncGenerator<LogEntry> {
  if (log.length > MAX_LOG_BYTES) throw over(`${MAX_LOG_BYTES / MIB} MiB`)
  const whole = (async function* () {
    yield log
  })()
  let [unread, unreadBytes, neededBytes] = [[] as Buffer[], 0, 1]
  let [decodedBytes, count] = [0, 0]
  for await (const chunk of decodeZstdStream(whole)) {
    decodedBytes += chunk.length
    if (decodedBytes > MAX_DECODED_BYTES) throw over(`${MAX_DECODED_BYTES / MIB} MiB when decoded`)
    if (decodedBytes > FREE_BYTES + MAX_RATIO * log.length)
      throw over(`${MAX_RATIO} times its size when decoded`)
    unread.push(Buffer.from(chunk))
    unreadBytes += chunk.length
    if (unreadBytes < neededBytes) continue
    let rest: Buffer = Buffer.concat(unread)
    let span = spanIn(rest)
    for (; span && span.end <= rest.length; span = spanIn(rest)) {
      if (++count > MAX_ENTRIES) throw over(`${MAX_ENTRIES} entries`)
      yield decoded(rest.subarray(span.start, span.end))
      rest = rest.subarray(span.end)
    }
    ;[unread, unreadBytes, neededBytes] = [[rest], rest.length, span?.end ?? 1]
  }
  if (unreadBytes > 0) throw malformed('it is cut short')
}

/** Where the first entry is. Undefined while its length is incomplete. */
function spanIn(bytes: Buffer): { start: number; end: number } | undefined {
  let length = 0
  for (let at = 0; at < bytes.length; at++) {
    const byte = bytes[at] as number
    length += (byte & 0x7f) << (7 * at)
    if (length > MAX_ENTRY_BYTES || at === MAX_PREFIX_BYTES)
      throw over(`${MAX_ENTRY_BYTES / MIB} MiB for an entry`)
    if (byte >= 0x80) continue
    if (length === 0) throw malformed('an entry is empty')
    return { start: at + 1, end: at + 1 + length }
  }
  return undefined
}

function decoded(bytes: Buffer): LogEntry {
  try {
    const isSmall =
      bytes.length <= MAX_FIELDS || fieldsIn(new Reader(bytes), LogEntry) <= MAX_FIELDS
    if (isSmall) return decode(LogEntry, bytes, 'repair-text')
  } catch (error) {
    throw malformed(messageOf(error))
  }
  throw over(`${MAX_FIELDS} fields in an entry`)
}

/** Counts them without decoding them. */
function fieldsIn(reader: Reader, type: Pick<MessageType, 'fields'>): number {
  let count = 0
  while (reader.pos < reader.len && count <= MAX_FIELDS) {
    const tag = reader.uint32()
    const hasLength = (tag & 7) === 2
    const inner = hasLength ? type.fields[tag >>> 3]?.type?.() : undefined
    count++
    if (inner || (hasLength && type === LoggedInputSet)) {
      const outerEnd = reader.enter()
      if (inner) count += fieldsIn(reader, inner)
      // Packed ids.
      else for (; reader.pos < reader.len; reader.uint32()) count++
      reader.leave(outerEnd)
    } else reader.skipType(tag & 7)
  }
  return count
}
