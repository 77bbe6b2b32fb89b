import { promisify } from 'node:util'
import zlib from 'node:zlib'
import type { Room } from '../../concurrency/sharing/work.js'
import { systemCode } from '../../errors.js'
import { CallError, invalid } from '../../routing/grpc/status.js'

const INFLATERS = new Map([
  ['gzip', promisify(zlib.gunzip)],
  ['deflate', promisify(zlib.inflate)],
])
const INFLATER_BYTES = 128 * 1024
const [LIKELY_RATIO, LIKELY_BYTES] = [8, 64 * 1024]

export interface InflateLimits {
  maxBytes: number
  room: Room
  /** The room that a message of this length needs. */
  roomFor(bytes: number): number
}

/** Undefined if it is over `maxBytes`. The caller must count the result at once. */
export async function inflated(
  message: Buffer,
  encoding: string,
  { maxBytes, room, roomFor }: InflateLimits,
): Promise<Buffer | undefined> {
  const inflate = INFLATERS.get(encoding)
  if (!inflate) throw new CallError('UNIMPLEMENTED', 'grpc-encoding must be gzip or deflate')

  // Its length is known only afterwards, so it gets room for a likely one, and then for any.
  const likelyBytes = Math.min(maxBytes, LIKELY_RATIO * message.length + LIKELY_BYTES)
  for (const maxOutputLength of new Set([likelyBytes, maxBytes])) {
    const bytes = INFLATER_BYTES + roomFor(maxOutputLength)
    await room.take(bytes)
    try {
      return await inflate(message, { maxOutputLength })
    } catch (error) {
      if (systemCode(error) !== 'ERR_BUFFER_TOO_LARGE') {
        throw invalid(`a message is not valid ${encoding} data`)
      }
    } finally {
      room.giveBack(bytes)
    }
  }
  return undefined
}
