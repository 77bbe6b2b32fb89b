import { borrow, free } from '../../../runtime/buffers.js'
import type { Form } from '../../entries.js'
import type { Place } from '../format/index-entry.js'

/** One frame's bytes, in the form that was asked for, and its length in both forms. */
export interface HotFrame {
  bytes: Buffer
  zstdBytes: number
  logicalBytes: number
}

/** Before each frame: its place, its form and its two lengths. */
const TAG_BYTES = 19
const WAYS = 4
/** Less is read from the page cache about as fast, and would cost more in tags and slots. */
const MIN_HOT_BYTES = 512
const BYTES_PER_SLOT = 1024
const FORM_CODES: Record<Form, number> = { plain: 0, zstd: 1 }

/**
 * Frames that have been checked, decoded or as they are stored, oldest out first. Each is found by
 * its place on disk, so none is stale as long as a new cache comes before a place is reused. All of
 * them live in one ring buffer: as objects they would take three times the memory, and the garbage
 * collector would have to walk them.
 */
export class HotCache {
  #ring = Buffer.allocUnsafeSlow(1)
  /** A hash table of positions. A position counts all bytes ever kept, and 0 is none. */
  #slots = new Float64Array(0)
  #head = 0

  constructor(public maxBytes: number) {
    this.reset(maxBytes)
  }

  /** Starts empty, at another size. */
  reset(maxBytes: number): void {
    this.maxBytes = maxBytes
    free(this.#ring.buffer)
    const buckets = Math.max(1, Math.floor(maxBytes / BYTES_PER_SLOT / WAYS))
    this.#slots = new Float64Array(buckets * WAYS)
    this.#ring = Buffer.allocUnsafeSlow(Math.max(1, maxBytes - this.#slots.byteLength))
    this.#head = 2 * this.#ring.length
  }

  /** Whether an entry of this length is worth keeping. One download must not push out all else. */
  suits(logicalBytes: number): boolean {
    return logicalBytes >= MIN_HOT_BYTES && logicalBytes <= this.#ring.length / 4
  }

  /** A borrowed copy, since the ring may be overwritten while the frame is being sent. */
  get(place: Place, form: Form): HotFrame | undefined {
    const at = this.#find(place, form)
    if (at === undefined) return undefined
    const ring = this.#ring
    const zstdBytes = ring.readUInt32LE(at + 11)
    const logicalBytes = ring.readUInt32LE(at + 15)
    const bytes = borrow(form === 'plain' ? logicalBytes : zstdBytes)
    ring.copy(bytes, 0, at + TAG_BYTES, at + TAG_BYTES + bytes.length)
    return { bytes, zstdBytes, logicalBytes }
  }

  keep(place: Place, form: Form, { bytes, zstdBytes, logicalBytes }: HotFrame): void {
    const ring = this.#ring
    const length = TAG_BYTES + bytes.length
    // Several readers of one entry each come with the same frame.
    if (length > ring.length || this.#find(place, form) !== undefined) return
    const bytesToEnd = ring.length - (this.#head % ring.length)
    if (length > bytesToEnd) this.#head += bytesToEnd
    const at = this.#head % ring.length
    ring.writeInt32LE(place.offset, at)
    ring.writeUIntLE(place.file, at + 4, 6)
    ring[at + 10] = FORM_CODES[form]
    ring.writeUInt32LE(zstdBytes, at + 11)
    ring.writeUInt32LE(logicalBytes, at + 15)
    ring.set(bytes, at + TAG_BYTES)

    const slots = this.#slots
    const first = this.#firstSlot(place, form)
    let oldest = first
    for (let slot = first + 1; slot < first + WAYS; slot++) {
      if ((slots[slot] as number) < (slots[oldest] as number)) oldest = slot
    }
    slots[oldest] = this.#head
    this.#head += length
  }

  #find(place: Place, form: Form): number | undefined {
    const ring = this.#ring
    const first = this.#firstSlot(place, form)
    for (let slot = first; slot < first + WAYS; slot++) {
      const position = this.#slots[slot] as number
      if (position < this.#head - ring.length) continue
      const at = position % ring.length
      const isOurs =
        ring.readInt32LE(at) === place.offset &&
        ring.readUIntLE(at + 4, 6) === place.file &&
        ring[at + 10] === FORM_CODES[form]
      if (isOurs) return at
    }
    return undefined
  }

  #firstSlot({ file, offset }: Place, form: Form): number {
    const seed = Math.imul(2 * file + FORM_CODES[form], 0x85ebca6b)
    const mixed = Math.imul(offset ^ (offset >>> 16) ^ seed, 0x9e3779b1) >>> 0
    return Math.floor((mixed / 2 ** 32) * (this.#slots.length / WAYS)) * WAYS
  }
}
