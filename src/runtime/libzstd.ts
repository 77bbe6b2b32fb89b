import { borrow } from './buffers.js'
import { mayTake } from './shortcuts.js'

interface Exports {
  memory: { buffer: ArrayBuffer }
  malloc(bytes: number): number
  ZSTD_createDCtx(): number
  ZSTD_freeDCtx(context: number): void
  ZSTD_decompressStream(context: number, output: number, input: number): number
}

/**
 * zstddec's own stream interface pulls its input synchronously and ignores decoding errors, so we
 * take the WebAssembly module from it and call libzstd directly. Whoever uses it must try it first.
 */
async function loadModule(): Promise<object> {
  if (!mayTake('libzstd-decoder')) throw new Error('it is turned off')
  const { ZSTDDecoder } = await import('zstddec/stream')
  const decoder = new ZSTDDecoder()
  let module: object | undefined
  decoder._init = (source: { module: object }) => {
    module = source.module
  }
  await decoder.init()
  if (!module)
    throw new Error('zstddec/stream was already initialised by other code in this process')
  return module
}

declare const WebAssembly: {
  Instance: new (module: object, imports: object) => { exports: unknown }
}

/** libzstd's stream decoder, with buffers that all streams share. A step fills and empties them at once. */
export class Libzstd {
  readonly #input: number
  readonly #output: number
  /** A ZSTD_inBuffer, then a ZSTD_outBuffer: each a pointer, a size and a position. */
  readonly #cursors: number

  /** Resolves to the function that makes an instance, each with memory of its own. */
  static async load(stepBytes: number): Promise<() => Libzstd> {
    const module = await loadModule()
    const imports = { env: { emscripten_notify_memory_growth() {} } }
    return () =>
      new Libzstd(new WebAssembly.Instance(module, imports).exports as Exports, stepBytes)
  }

  private constructor(
    private readonly lib: Exports,
    private readonly stepBytes: number,
  ) {
    this.#input = lib.malloc(stepBytes)
    this.#output = lib.malloc(stepBytes)
    this.#cursors = lib.malloc(24)
  }

  /** A stream's context, which must be closed. It is 0 if there is no memory for it. */
  open(): number {
    return this.lib.ZSTD_createDCtx()
  }

  /** `status` is negative for an error, and 0 at a frame's end. */
  step(context: number, bytes: Buffer): { status: number; consumed: number; plain: Buffer } {
    const { lib, stepBytes } = this
    const [input, output, cursors] = [this.#input, this.#output, this.#cursors]
    const offered = bytes.copy(new Uint8Array(lib.memory.buffer, input, stepBytes))
    new Uint32Array(lib.memory.buffer, cursors, 6).set([input, offered, 0, output, stepBytes, 0])
    const status = lib.ZSTD_decompressStream(context, cursors + 12, cursors)
    // The call may have grown the memory, which detaches every earlier view of it.
    const heap = Buffer.from(lib.memory.buffer)
    const plain = borrow(status < 0 ? 0 : heap.readUInt32LE(cursors + 20))
    heap.copy(plain, 0, output, output + plain.length)
    return { status, consumed: heap.readUInt32LE(cursors + 8), plain }
  }

  close(context: number): void {
    this.lib.ZSTD_freeDCtx(context)
  }
}
