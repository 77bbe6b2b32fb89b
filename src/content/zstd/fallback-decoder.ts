import type { DecompressStream } from '@structured-world/structured-zstd'
import { messageOf } from '../../errors.js'
import { type Decoder, damaged, STEP_BYTES, type Step } from './decoder.js'
import { FrameEnd } from './frame-end.js'
import type { ZstdHeader } from './header.js'

/**
 * Decodes one frame with nothing but public calls. The package's output has no cap, so it is given
 * a block at a time. It knows no skippable frames, and does not check a frame's declared length.
 */
export class FallbackDecoder implements Decoder {
  readonly isForOneFrame = true
  readonly #frameEnd = new FrameEnd()
  #waiting: Buffer = Buffer.alloc(0)
  #decodedBytes = 0

  static async create(header: ZstdHeader): Promise<FallbackDecoder> {
    const zstd = await import('@structured-world/structured-zstd')
    const stream = await zstd.createDecompressStream(zstd.ContentChecksum.Verify)
    return new FallbackDecoder(stream, header)
  }

  private constructor(
    private readonly stream: DecompressStream,
    private readonly header: ZstdHeader,
  ) {}

  step(bytes: Buffer): Step {
    const consumed = this.#waiting.length > 0 ? 0 : this.#frameEnd.scan(bytes, 1)
    if (consumed > 0 && !this.header.isSkippable) this.#decode(bytes.subarray(0, consumed))
    const plain = this.#waiting.subarray(0, STEP_BYTES)
    this.#waiting = this.#waiting.subarray(plain.length)
    return { consumed, plain, frameEnded: this.#frameEnd.isReached && this.#waiting.length === 0 }
  }

  free(): void {
    this.stream.free()
  }

  #decode(bytes: Buffer): void {
    const { isReached } = this.#frameEnd
    try {
      const plain = this.stream.push(bytes)
      this.#waiting = Buffer.concat(isReached ? [plain, this.stream.finish()] : [plain])
    } catch (error) {
      throw damaged(messageOf(error))
    }
    this.#decodedBytes += this.#waiting.length
    const { contentBytes = this.#decodedBytes } = this.header
    if (isReached && contentBytes !== this.#decodedBytes) throw damaged('its length is wrong')
  }
}
