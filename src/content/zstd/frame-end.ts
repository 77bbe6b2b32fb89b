import { ZSTD_MAGIC } from '../frame.js'
import { damaged } from './decoder.js'
import { layoutOf } from './header.js'

const CHECKSUM_FLAG = 4
const [RLE_BLOCK, RESERVED_BLOCK] = [1, 3]

type Part = 'magic' | 'skippedLength' | 'descriptor' | 'blockHeader'
const PART_BYTES: Record<Part, number> = {
  magic: 4,
  skippedLength: 4,
  descriptor: 1,
  blockHeader: 3,
}

/** Finds where a zstd frame ends by the lengths of its blocks (RFC 8878, 3.1), without decoding. */
export class FrameEnd {
  /** The next part to read, after `#skipBytes`. Undefined when only those are left. */
  #part: Part | undefined = 'magic'
  #skipBytes = 0
  #value = 0
  #valueBytes = 0
  #checksumBytes = 0

  get isReached(): boolean {
    return !this.#part && this.#skipBytes === 0
  }

  /** Goes on through the next bytes of the stream, and returns how many belong to the frame. */
  scan(bytes: Buffer): number {
    let at = 0
    while (at < bytes.length && !this.isReached) {
      if (this.#skipBytes > 0 || !this.#part) {
        const skipped = Math.min(this.#skipBytes, bytes.length - at)
        this.#skipBytes -= skipped
        at += skipped
        continue
      }
      this.#value += (bytes[at++] as number) * 256 ** this.#valueBytes++
      if (this.#valueBytes < PART_BYTES[this.#part]) continue
      this.#part = this.#after(this.#part, this.#value)
      this.#value = this.#valueBytes = 0
    }
    return at
  }

  #after(part: Part, value: number): Part | undefined {
    switch (part) {
      case 'magic':
        return value === ZSTD_MAGIC ? 'descriptor' : 'skippedLength'
      case 'skippedLength':
        this.#skipBytes = value
        return undefined
      case 'descriptor':
        this.#skipBytes = layoutOf(value).headerBytes - 5
        this.#checksumBytes = value & CHECKSUM_FLAG ? 4 : 0
        return 'blockHeader'
      case 'blockHeader': {
        const [isLast, type] = [value & 1, (value >> 1) & 3]
        if (type === RESERVED_BLOCK) throw damaged('a block is of no known type')
        this.#skipBytes = (type === RLE_BLOCK ? 1 : value >> 3) + (isLast ? this.#checksumBytes : 0)
        return isLast ? undefined : 'blockHeader'
      }
    }
  }
}
