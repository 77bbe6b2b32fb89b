/** zstd's `--fast=1` and its level 1. */
export const COMPRESSIONS = ['fast', 'compact'] as const
export type Compression = (typeof COMPRESSIONS)[number]

/**
 * Compresses and decompresses single frames of our own making. Never give it an upload. Content up
 * to SMALL_BYTES is done at once, since that costs less than handing it to another thread.
 * Results may be borrowed buffers.
 */
export interface ZstdEngine {
  compress(plain: Buffer): Buffer | Promise<Buffer>
  decompress(frame: Buffer, logicalBytes: number): Buffer | Promise<Buffer>
}

/** Enough to keep the pool's four threads fed, and few enough that file calls hardly queue. */
export const POOL_JOBS = 6

/** Room for the frame of any content of this length. */
export function maxFrameBytes(plainBytes: number): number {
  return plainBytes + (plainBytes >> 8) + 128
}
