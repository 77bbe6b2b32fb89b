import { SHORT_FRAME_BYTES } from '../../content/frame.js'
import { borrow, recycle } from '../../runtime/buffers.js'

/** From this size on a buffer is a pooled one, since more is likely to follow. */
const POOLED_BYTES = 8 * 1024
const NOTHING = Buffer.alloc(0)

/** The bytes of a stream that have arrived and have not been taken. */
export class ByteQueue {
  length = 0
  /** The memory of its buffers. */
  heldBytes = 0
  readonly #slabs: Buffer[] = []
  /** Where the first slab is read, and the last one written. */
  #readAt = 0
  #writeAt = 0
  /** Memory that the last `take` may have handed out, and that nothing else needs. */
  #spent: Buffer | undefined

  /** With `isLean` a buffer is no longer than what has come, since more may be long in coming. */
  push(data: Buffer, isLean = false): void {
    for (let at = 0; at < data.length; ) {
      let slab = this.#slabs.at(-1)
      if (!slab || this.#writeAt === slab.length) {
        const wantedBytes = isLean
          ? Math.max(data.length - at, Math.min(this.length, POOLED_BYTES))
          : this.length + data.length
        slab = this.#allocate(Math.min(SHORT_FRAME_BYTES, wantedBytes), isLean)
        this.#slabs.push(slab)
        this.#writeAt = 0
      }
      const copied = data.copy(slab, this.#writeAt, at)
      this.#writeAt += copied
      at += copied
    }
    this.length += data.length
  }

  /** The next bytes, which must be there. They are good until the next `take` or `clear`. */
  take(bytes: number): Buffer {
    this.#recycleSpent()
    const first = this.#slabs[0] ?? NOTHING
    const start = this.#readAt
    this.length -= bytes
    if (start + bytes <= first.length) {
      if (this.#advance(bytes)) this.#spent = first
      return first.subarray(start, start + bytes)
    }
    const joined = this.#allocate(bytes)
    for (let at = 0; at < bytes; ) {
      const slab = this.#slabs[0] as Buffer
      const copied = slab.copy(joined, at, this.#readAt, this.#readAt + bytes - at)
      at += copied
      if (this.#advance(copied)) this.#recycle(slab)
    }
    this.#spent = joined
    return joined.subarray(0, bytes)
  }

  clear(): void {
    this.#recycleSpent()
    for (const slab of this.#slabs.splice(0)) this.#recycle(slab)
    this.length = this.#readAt = 0
  }

  /** Lets go of what nobody can have a view of. Nothing may be taken afterwards. */
  dropUnread(): void {
    for (const slab of this.#slabs.splice(1)) this.#recycle(slab)
  }

  #allocate(bytes: number, isLean = false): Buffer {
    const slab = borrow(isLean || bytes < POOLED_BYTES ? bytes : Math.max(bytes, SHORT_FRAME_BYTES))
    this.heldBytes += slab.length
    return slab
  }

  #recycle(slab: Buffer): void {
    this.heldBytes -= slab.length
    recycle(slab)
  }

  /** Returns whether that has used up the first slab. */
  #advance(bytes: number): boolean {
    this.#readAt += bytes
    if (this.#readAt !== this.#slabs[0]?.length) return false
    this.#slabs.shift()
    this.#readAt = 0
    return true
  }

  #recycleSpent(): void {
    if (this.#spent) this.#recycle(this.#spent)
    this.#spent = undefined
  }
}
