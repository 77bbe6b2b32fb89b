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
