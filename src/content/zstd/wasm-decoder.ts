import { CacheError } from '../../errors.js'
import { Libzstd } from '../../runtime/libzstd.js'
import { type Decoder, damaged, STEP_BYTES, type Step } from './decoder.js'

const OUT_OF_MEMORY = -64

/** An instance's memory never shrinks. So only the first is kept, and it takes only this much. */
const INSTANCE_BYTES = 40 * 1024 * 1024

interface Instance {
  lib: Libzstd
  usedBytes: number
}

const instances: Instance[] = []

function outOfMemory(): CacheError {
  return new CacheError('unavailable', 'too many zstd uploads at once')
}

function instanceWithRoom(bytes: number): Instance {
  const found = instances.find(({ usedBytes }) => usedBytes + bytes <= INSTANCE_BYTES)
  if (found) return found
  const instance = { lib: new Libzstd(STEP_BYTES), usedBytes: 0 }
  if (bytes <= INSTANCE_BYTES) instances.push(instance)
  return instance
}

/** For a Node without zstd, or whose contexts we cannot drive. */
export class WasmDecoder implements Decoder {
  private readonly instance: Instance
  private readonly context: number

  /** `bytes` is the memory that it may need. */
  constructor(private readonly bytes: number) {
    this.instance = instanceWithRoom(bytes)
    this.context = this.instance.lib.open()
    if (this.context === 0) throw outOfMemory()
    this.instance.usedBytes += bytes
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
