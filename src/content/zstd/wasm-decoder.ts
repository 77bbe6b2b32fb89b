import { CacheError } from '../../errors.js'
import { Libzstd } from '../../runtime/libzstd.js'
import { rawFrame } from '../raw-frame.js'
import { type Decoder, damaged, STEP_BYTES, type Step } from './decoder.js'

const OUT_OF_MEMORY = -64

/** An instance's memory never shrinks. So only the first is kept, and it takes only this much. */
const INSTANCE_BYTES = 40 * 1024 * 1024

interface Instance {
  lib: Libzstd
  usedBytes: number
}

let loading: Promise<(() => Libzstd) | undefined> | undefined
const instances: Instance[] = []

function outOfMemory(): CacheError {
  return new CacheError('unavailable', 'too many zstd uploads at once')
}

/** For a Node without zstd. */
export class WasmDecoder implements Decoder {
  /** `bytes` is the memory that it may need. Undefined if libzstd cannot be had as we call it. */
  static async create(bytes = 0): Promise<WasmDecoder | undefined> {
    loading ??= Libzstd.load(STEP_BYTES)
      .then((instantiate) => (WasmDecoder.#works(instantiate()) ? instantiate : undefined))
      .catch(() => undefined)
    const instantiate = await loading
    if (!instantiate) return undefined
    let instance = instances.find(({ usedBytes }) => usedBytes + bytes <= INSTANCE_BYTES)
    if (!instance) {
      instance = { lib: instantiate(), usedBytes: 0 }
      if (bytes <= INSTANCE_BYTES) instances.push(instance)
    }
    return new WasmDecoder(instance, bytes)
  }

  /** The self-test: we rely on how the package has laid out libzstd's structures. */
  static #works(lib: Libzstd): boolean {
    const sample = Buffer.from('a sample')
    const frame = rawFrame(sample)
    const decoder = new WasmDecoder({ lib, usedBytes: 0 }, 0)
    const { consumed, plain, frameEnded } = decoder.step(frame)
    decoder.free()
    return frameEnded && consumed === frame.length && plain.equals(sample)
  }

  private readonly context: number

  private constructor(
    private readonly instance: Instance,
    private readonly bytes: number,
  ) {
    this.context = instance.lib.open()
    if (this.context === 0) throw outOfMemory()
    instance.usedBytes += bytes
  }

  step(bytes: Buffer): Step {
    const { status, consumed, plain } = this.instance.lib.step(this.context, bytes)
    if (status === OUT_OF_MEMORY) throw outOfMemory()
    if (status < 0) throw damaged(`error ${-status}`)
    return { consumed, plain, frameEnded: status === 0 }
  }

  free(): void {
    const { instance } = this
    instance.lib.close(this.context)
    instance.usedBytes -= this.bytes
    const at = instances.indexOf(instance)
    if (at > 0 && instance.usedBytes === 0) instances.splice(at, 1)
  }
}
