/** What two aria-caches say to each other beyond the routes that any client uses. */
import type { EntryInfo } from '../../store/store.js'

/** On each request: the id of the server that asks. On a probe: of all that it has passed. */
export const VIA = 'x-aria-cache-via'
/** On each answer to such a request, from a server that knows all of this file. */
export const PEER = 'x-aria-cache-peer'
/** On a request: look for the entry in its namespace alone. */
export const NO_FALLBACKS = 'x-aria-cache-no-fallbacks'
/** On an entry: changes whenever that is written. */
export const VERSION = 'x-aria-cache-version'
/** On an entry, or its upload: the uncompressed length. */
export const SIZE = 'x-digest-sizebytes'
export const LOOP_STATUS = 508
/** For a probe that has passed too many servers. */
export const TOO_FAR_STATUS = 431

/** A copy keeps the version of its original, which is `inherited`. */
export function versionHeaders(
  { writtenMs, logicalBytes }: EntryInfo,
  inherited: string | undefined,
): Record<string, string> {
  return { [VERSION]: inherited ?? `${writtenMs}-${logicalBytes}`, [SIZE]: String(logicalBytes) }
}

export const BATCH_BLOBS = 2000
/** Of the blobs in one batch that is read, together. */
export const BATCH_BYTES = 2 * 1024 * 1024
const LENGTH_BYTES = 4

/** Each blob's zstd frames after their length, which is 0 for one that is missing. */
export function encodeBatch(blobs: readonly (Buffer | undefined)[]): Buffer {
  return Buffer.concat(
    blobs.flatMap((zstd) => {
      const length = Buffer.alloc(LENGTH_BYTES)
      length.writeUInt32BE(zstd?.length ?? 0)
      return zstd ? [length, zstd] : [length]
    }),
  )
}

export function decodeBatch(bytes: Buffer, count: number): (Buffer | undefined)[] {
  let at = 0
  return Array.from({ length: count }, () => {
    const start = at + LENGTH_BYTES
    at = start + bytes.readUInt32BE(at)
    return at > start ? bytes.subarray(start, at) : undefined
  })
}
