import type { Work } from '../concurrency/sharing/work.js'
import { FRAME_BYTES } from '../content/frame.js'
import { undefinedIfCorrupt } from '../errors.js'
import type { Entry, Form } from '../store/entries.js'
import { type LoadedEntry, loadEntry } from '../store/entry-content.js'
import type { EntryKey } from '../store/key.js'
import type { CacheContext } from './context.js'

/** Closing it gives back its room. */
export type HeldEntry = LoadedEntry

/**
 * Reads an entry into memory, once there is room for it. One that is damaged or over `maxBytes`
 * counts as absent. With a large one, it reserves `decodedFactor` times its length for what the
 * caller will make of it.
 */
export async function holdEntry(
  { store, codec }: CacheContext,
  room: Work,
  key: EntryKey,
  maxBytes: number,
  form: Form = 'plain',
  decodedFactor = 0,
): Promise<HeldEntry | undefined> {
  // The store reads an entry of one frame before it says how long that is.
  const waiting = room.take(FRAME_BYTES)
  if (waiting) await waiting
  let entry: Entry | undefined
  try {
    entry = await store.read(key, form)
    if (!entry) return undefined
    const { info, plain, zstdBytes } = entry
    if (plain) {
      room.add(plain.length)
      const close = closer(room, plain.length)
      return { info, plain, zstdBytes, frames: entry.frames.bind(entry), close }
    }
    if (info.logicalBytes > maxBytes) return undefined
    const heldBytes = info.logicalBytes + zstdBytes
    if (decodedFactor > 0) await room.reserve(heldBytes + decodedFactor * info.logicalBytes)
    await room.take(heldBytes)
    const close = closer(room, heldBytes)
    try {
      return { ...(await loadEntry(entry, codec)), close }
    } catch (error) {
      close()
      return undefinedIfCorrupt(error)
    }
  } finally {
    entry?.close()
    room.giveBack(FRAME_BYTES)
  }
}

function closer(room: Work, bytes: number): () => void {
  let heldBytes = bytes
  return () => {
    room.giveBack(heldBytes)
    heldBytes = 0
  }
}
