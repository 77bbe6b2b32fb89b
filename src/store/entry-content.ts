/** From an entry's frames to its content. */
import type { Codec } from '../content/codec.js'
import { eachFrame, isOneFrame } from '../content/frame.js'
import { recycle, unshared } from '../runtime/buffers.js'
import { type Entry, entryOf, type Form, PlainEntry } from './entries.js'

/** An entry that is wholly in memory. */
export interface LoadedEntry extends Entry {
  plain: Buffer
}

/** The span of a streamed entry, or the whole of a one-frame entry. */
export function plainOf(
  entry: Entry,
  start: number,
  end: number,
  codec: Codec,
): Promise<Buffer> | AsyncGenerator<Buffer> {
  if (entry.decoded) return entry.decoded(start, end)
  const frames = entry.frames(start)
  if (!isOneFrame(frames)) return codec.decodeStream(frames, start, end)
  return codec.decode(frames).finally(() => recycle(frames.zstd))
}

/** Reads both its content and its frames into memory. */
export async function loadEntry(entry: Entry, codec: Codec): Promise<LoadedEntry> {
  const plain = Buffer.allocUnsafe(entry.info.logicalBytes)
  const zstd = Buffer.allocUnsafe(entry.zstdBytes)
  let zstdAt = 0
  for await (const frame of eachFrame(entry.frames(0))) {
    const piece = await codec.decode(frame)
    piece.copy(plain, frame.offset)
    zstdAt += frame.zstd.copy(zstd, zstdAt)
    recycle(piece)
    recycle(frame.zstd)
  }
  return { ...entryOf(entry.info, { zstd, offset: 0, logicalBytes: plain.length }), plain }
}

/** A copy that may outlive its request. It has the stored frame only for the `zstd` form. */
export function lastingCopy(entry: LoadedEntry, form: Form): LoadedEntry {
  const plain = unshared(entry.plain)
  const frame = form === 'zstd' ? entry.frames(0) : undefined
  if (!frame || !isOneFrame(frame)) return new PlainEntry(entry.info, plain)
  return { ...entryOf(entry.info, { ...frame, zstd: unshared(frame.zstd) }), plain }
}
