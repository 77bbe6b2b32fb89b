import type { Room, Work } from '../concurrency/sharing/work.js'
import type { Codec } from '../content/codec.js'
import { FRAME_BYTES } from '../content/frame.js'
import { undefinedIfCorrupt } from '../errors.js'
import type { Entry, EntryReader, Form } from '../store/entries.js'
import { type LoadedEntry, loadEntry } from '../store/entry-content.js'
import type { EntryKey } from '../store/key.js'

/** Closing it gives back its room. */
export type HeldEntry = LoadedEntry

/** Reads entries into memory, once there is room for them. */
export class HeldEntries {
  constructor(
    private readonly store: EntryReader,
    private readonly codec: Codec,
  ) {}

  /**
   * One that is damaged or over `maxBytes` counts as absent. With a large one, it reserves
   * `decodedFactor` times its length for what the caller will make of it.
   */
  async hold(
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
      entry = await this.store.read(key, form)
      if (entry?.plain) {
        const { info, plain, zstdBytes } = entry
        room.add(plain.length)
        const close = closer(room, plain.length)
        return { info, plain, zstdBytes, frames: entry.frames.bind(entry), close }
      }
      if (!entry || entry.info.logicalBytes > maxBytes) return undefined
      if (decodedFactor > 0)
        await room.reserve((1 + decodedFactor) * entry.info.logicalBytes + entry.zstdBytes)
      return await this.#decodeAll(room, entry).catch(undefinedIfCorrupt)
    } finally {
      entry?.close()
      room.giveBack(FRAME_BYTES)
    }
  }

  async #decodeAll(room: Room, entry: Entry): Promise<HeldEntry> {
    const heldBytes = entry.info.logicalBytes + entry.zstdBytes
    await room.take(heldBytes)
    const close = closer(room, heldBytes)
    try {
      return { ...(await loadEntry(entry, this.codec)), close }
    } catch (error) {
      close()
      throw error
    }
  }
}

function closer(room: Room, bytes: number): () => void {
  let heldBytes = bytes
  return () => {
    room.giveBack(heldBytes)
    heldBytes = 0
  }
}
