/** Many blobs in one round trip. */
import { z } from 'zod'
import type { EntryInfo } from '../../store/entries.js'
import { type Origin, originOf } from './headers.js'

export const BATCH_BLOBS = 2000
/** Of the blobs in one batch that is read, together. */
export const BATCH_BYTES = 2 * 1024 * 1024
const LENGTH_BYTES = 4

/** The writer and the time of each blob, or null for one that is missing. */
export const batchOrigins = z.array(z.tuple([z.string(), z.number()]).nullable())

export function encodeOrigins(
  infos: readonly (EntryInfo | undefined)[],
): z.output<typeof batchOrigins> {
  return infos.map((info) => (info ? [info.writer, originOf(info).writtenMs] : null))
}

export function decodeOrigins(json: unknown = []): Origin[] {
  return batchOrigins.parse(json).map((one) => ({ writer: one?.[0], writtenMs: one?.[1] }))
}

/** Each blob's zstd frames after their length, which is 0 for one that is missing, and then any JSON. */
export function encodeBatch(blobs: readonly (Buffer | undefined)[], trailer?: unknown): Buffer {
  const parts = blobs.flatMap((zstd) => {
    const length = Buffer.alloc(LENGTH_BYTES)
    length.writeUInt32BE(zstd?.length ?? 0)
    return zstd ? [length, zstd] : [length]
  })
  return Buffer.concat([...parts, Buffer.from(JSON.stringify(trailer) ?? '')])
}

export function decodeBatch(bytes: Buffer, count: number) {
  let at = 0
  const frames = Array.from({ length: count }, () => {
    const start = at + LENGTH_BYTES
    at = start + bytes.readUInt32BE(at)
    return at > start ? bytes.subarray(start, at) : undefined
  })
  const trailer = bytes.toString('utf8', at)
  return { frames, origins: decodeOrigins(trailer ? JSON.parse(trailer) : undefined) }
}
