/** The stored form of the log of removals: see docs/internals/removals.md. */
import { randomBytes } from 'node:crypto'
import { z } from 'zod'
import { orUndefined } from '../../errors.js'
import { removalSchema } from './removal.js'

/** Of the log's bytes. */
const SHARE_OF_DELETES = 1 / 4

const logged = removalSchema.extend({
  /** Its place among all that the log has ever had. */
  number: z.number(),
  /** In place of conditions, the `keyHash` of each entry. No other server is told of these. */
  hashes: z.string().optional(),
  /** What is still to be done about it, in the words of whoever added it. */
  pending: z.string().optional(),
})

const logFile = z.object({
  format: z.literal(1),
  id: z.string(),
  count: z.number(),
  /** Another server has read it. */
  isFollowed: z.boolean().optional(),
  /** For whoever adds another server's removals, and must know how far it has come. */
  bookmark: z.unknown().optional(),
  removals: z.array(logged),
})

export type Logged = z.output<typeof logged>
export type LogFile = z.output<typeof logFile>

export function emptyLog(): LogFile {
  return { format: 1, id: randomBytes(6).toString('hex'), count: 0, removals: [] }
}

/** Undefined if it is damaged. */
export function decodeLog(bytes: Buffer): LogFile | undefined {
  return orUndefined(() => logFile.parse(JSON.parse(bytes.toString())))
}

/** Each is added once, however often it is told. */
export function append(log: LogFile, removals: readonly Omit<Logged, 'number'>[]): void {
  const known = new Set(log.removals.map(({ id }) => id))
  for (const removal of removals)
    if (!known.has(removal.id)) log.removals.push({ ...removal, number: ++log.count })
}

export function finish(log: LogFile, done: readonly { id: string }[]): void {
  const ids = new Set(done.map(({ id }) => id))
  log.removals = log.removals.map((one) => (ids.has(one.id) ? { ...one, pending: undefined } : one))
}

/**
 * Forgets the oldest until it fits. Deletes go before purges, since any writer can make many, but
 * only down to their share: a log that is full of purges must still take a delete.
 */
export function encodeLog(log: LogFile, maxBytes: number): { bytes: Buffer; forgotten: Logged[] } {
  const whole = Buffer.from(JSON.stringify(log))
  let excessBytes = whole.length - maxBytes
  if (excessBytes <= 0) return { bytes: whole, forgotten: [] }
  const forgotten = new Set<Logged>()
  for (const removal of inOrderOfForgetting(log.removals, maxBytes * SHARE_OF_DELETES)) {
    if (excessBytes <= 0) break
    excessBytes -= bytesOf(removal)
    forgotten.add(removal)
  }
  log.removals = log.removals.filter((removal) => !forgotten.has(removal))
  return { bytes: Buffer.from(JSON.stringify(log)), forgotten: [...forgotten] }
}

function inOrderOfForgetting(removals: readonly Logged[], shareBytes: number): Logged[] {
  const deletes = removals.filter(({ isPurge }) => !isPurge)
  let leftBytes = shareBytes
  const lastBeyond = deletes.findLastIndex((removal) => {
    leftBytes -= bytesOf(removal)
    return leftBytes < 0
  })
  const latest = deletes.splice(lastBeyond + 1)
  return [...deletes, ...removals.filter(({ isPurge }) => isPurge), ...latest]
}

function bytesOf(removal: Logged): number {
  return Buffer.byteLength(JSON.stringify(removal))
}
