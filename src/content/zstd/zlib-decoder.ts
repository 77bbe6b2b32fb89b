import { messageOf } from '../../errors.js'
import { borrow } from '../../runtime/buffers.js'
import type { ZlibContext } from '../../runtime/zlib-context.js'
import { rawFrame } from '../raw-frame.js'
import { type Decoder, damaged, STEP_BYTES, type Step } from './decoder.js'
import { FrameEnd } from './frame-end.js'
import { decompressionContext } from './zlib-engine.js'

/** Twice as fast as WebAssembly. node:zlib does not say where a frame ends, so we look ourselves. */
class ZlibDecoder implements Decoder {
  #frameEnd = new FrameEnd()
  /** Bytes that are known to be the frame's, and have not been consumed. */
  #scannedBytes = 0

  constructor(private readonly context: ZlibContext) {}

  step(bytes: Buffer): Step {
    const end = Math.min(bytes.length, STEP_BYTES)
    this.#scannedBytes += this.#frameEnd.scan(bytes.subarray(this.#scannedBytes, end))
    try {
      const input = bytes.subarray(0, this.#scannedBytes)
      const { filled: plain, unreadBytes } = this.context.step(input, borrow(STEP_BYTES))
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
  isUsable ??= works()
  const context = isUsable ? decompressionContext() : undefined
  return context && new ZlibDecoder(context)
}

function works(): boolean {
  const context = decompressionContext()
  if (!context) return false
  const decoder = new ZlibDecoder(context)
  const plain = Buffer.alloc(STEP_BYTES + 1, 'aria')
  let unread = Buffer.concat([rawFrame(plain), rawFrame(plain)])
  const parts: Buffer[] = []
  try {
    for (let frames = 0; frames < 2 && parts.length < 20; ) {
      const step = decoder.step(unread)
      unread = unread.subarray(step.consumed)
      parts.push(step.plain)
      frames += Number(step.frameEnded)
    }
    return unread.length === 0 && Buffer.concat(parts).equals(Buffer.concat([plain, plain]))
  } catch {
    return false
  } finally {
    decoder.free()
  }
}
