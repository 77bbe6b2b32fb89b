import { CacheError } from '../../errors.js'
import { Libzstd } from '../../runtime/libzstd.js'
import { rawFrame } from '../raw-frame.js'
import { type Decoder, damaged, STEP_BYTES, type Step } from './decoder.js'

const OUT_OF_MEMORY = -64

let loading: Promise<Libzstd | undefined> | undefined

function outOfMemory(): CacheError {
  return new CacheError('unavailable', 'too many zstd uploads at once')
}

/** For a Node without zstd. */
export class WasmDecoder implements Decoder {
  /** Undefined if libzstd cannot be had as we call it. */
  static async create(): Promise<WasmDecoder | undefined> {
    loading ??= Libzstd.load(STEP_BYTES)
      .then(WasmDecoder.#tried)
      .catch(() => undefined)
    const lib = await loading
    return lib && new WasmDecoder(lib)
  }

  /** The self-test: we rely on how the package has laid out libzstd's structures. */
  static #tried(lib: Libzstd): Libzstd | undefined {
    const sample = Buffer.from('a sample')
    const frame = rawFrame(sample)
    const decoder = new WasmDecoder(lib)
    const { consumed, plain, frameEnded } = decoder.step(frame)
    decoder.free()
    return frameEnded && consumed === frame.length && plain.equals(sample) ? lib : undefined
  }

  private readonly context: number

  private constructor(private readonly lib: Libzstd) {
    this.context = lib.open()
    if (this.context === 0) throw outOfMemory()
  }

  step(bytes: Buffer): Step {
    const { status, consumed, plain } = this.lib.step(this.context, bytes)
    if (status === OUT_OF_MEMORY) throw outOfMemory()
    if (status < 0) throw damaged(`error ${-status}`)
    return { consumed, plain, frameEnded: status === 0 }
  }

  free(): void {
    this.lib.close(this.context)
  }
}
