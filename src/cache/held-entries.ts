import type { Room, Work } from '../concurrency/sharing/work.js'
import type { Codec } from '../content/codec.js'
import { eachFrame, FRAME_BYTES } from '../content/frame.js'
import { undefinedIfCorrupt } from '../errors.js'
import { recycle } from '../runtime/buffers.js'
import { type Entry, type EntryReader, entryOf, type Form } from '../store/entries.js'
import type { EntryKey } from '../store/key.js'

/** An entry read wholly into memory. Closing it gives back its room. */
export interface HeldEntry extends Entry {
  plain: Buffer
}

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
    const { info } = entry
    const heldBytes = info.logicalBytes + entry.zstdBytes
    await room.take(heldBytes)
    const close = closer(room, heldBytes)
    try {
      const plain = Buffer.allocUnsafe(info.logicalBytes)
      const zstd = Buffer.allocUnsafe(entry.zstdBytes)
      let zstdAt = 0
      for await (const frame of eachFrame(entry.frames(0))) {
        const piece = await this.codec.decode(frame)
        piece.copy(plain, frame.offset)
        zstdAt += frame.zstd.copy(zstd, zstdAt)
        recycle(piece)
        recycle(frame.zstd)
      }
      return { ...entryOf(info, { zstd, offset: 0, logicalBytes: plain.length }), plain, close }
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
