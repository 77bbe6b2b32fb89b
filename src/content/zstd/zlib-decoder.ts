import { messageOf } from '../../errors.js'
import { borrow } from '../../runtime/buffers.js'
import { mayTake } from '../../runtime/shortcuts.js'
import { type Decoder, damaged, STEP_BYTES, type Step } from './decoder.js'
import { FrameEnd } from './frame-end.js'
import { isSoundDecoder } from './self-tests.js'
import { decompressionContext, HAS_ZSTD } from './zlib-engine.js'

/**
 * Twice as fast as WebAssembly. node:zlib does not say where a frame ends, and Node 26 would go on
 * into the next one, whose window nobody has admitted. So we look for the end ourselves.
 */
class ZlibDecoder implements Decoder {
  private readonly context = decompressionContext()
  #frameEnd = new FrameEnd()
  /** Bytes that are known to be the frame's, and have not been consumed. */
  #scannedBytes = 0

  step(bytes: Buffer): Step {
    const end = Math.min(bytes.length, STEP_BYTES)
    this.#scannedBytes += this.#frameEnd.scan(bytes.subarray(this.#scannedBytes, end))
    try {
      const input = bytes.subarray(0, this.#scannedBytes)
      const { filled: plain, unreadBytes } = this.context.step(input, borrow(STEP_BYTES))
      // Node 26 reports nothing when it stops at what follows a frame, and we would ask for ever.
      if (plain.length === 0 && unreadBytes > 0 && unreadBytes === input.length) {
        throw new Error('no frame follows')
      }
      this.#scannedBytes = unreadBytes
      // zstd leaves a frame's last byte unread until it has given all of its content.
      const frameEnded = unreadBytes === 0 && this.#frameEnd.isReached
      if (frameEnded) this.#frameEnd = new FrameEnd()
      return { consumed: input.length - unreadBytes, plain, frameEnded }
    } catch (error) {
      throw damaged(messageOf(error))
    }
  }

  free(): void {
    this.context.close()
  }
}

let isUsable: boolean | undefined

/** Undefined where node:zlib has no zstd, or does not behave as we need. */
export function zlibDecoder(): Decoder | undefined {
  isUsable ??= HAS_ZSTD && mayTake('zlib-decoder') && isSoundDecoder(() => new ZlibDecoder())
  return isUsable ? new ZlibDecoder() : undefined
}
