import fs from 'node:fs'
import { createRequire } from 'node:module'
import { borrow } from './buffers.js'

interface Exports {
  memory: { buffer: ArrayBuffer }
  malloc(bytes: number): number
  ZSTD_createDCtx(): number
  ZSTD_freeDCtx(context: number): void
  ZSTD_decompressStream(context: number, output: number, input: number): number
}

declare const WebAssembly: {
  Module: new (code: Buffer) => object
  Instance: new (module: object, imports: object) => { exports: unknown }
}

const IMPORTS = { env: { emscripten_notify_memory_growth() {} } }
let compiled: object | undefined

/**
 * zstddec's own calls pull their input synchronously, ignore decoding errors and share one instance
 * with the whole process. So we take only the WebAssembly, which the pinned version has as base64.
 */
function compile(): object {
  const file = createRequire(import.meta.url).resolve('zstddec/stream')
  const code = /const wasm = "([^"]+)"/.exec(fs.readFileSync(file, 'latin1'))?.[1]
  if (!code) throw new Error(`${file} is not of the version of zstddec that aria-cache pins`)
  return new WebAssembly.Module(Buffer.from(code, 'base64'))
}

/** libzstd's stream decoder, with buffers that all streams share. A step fills and empties them at once. */
export class Libzstd {
  private readonly lib: Exports
  readonly #input: number
  readonly #output: number
  /** A ZSTD_inBuffer, then a ZSTD_outBuffer: each a pointer, a size and a position. */
  readonly #cursors: number

  /** Each instance has memory of its own. */
  constructor(private readonly stepBytes: number) {
    compiled ??= compile()
    this.lib = new WebAssembly.Instance(compiled, IMPORTS).exports as Exports
    this.#input = this.lib.malloc(stepBytes)
    this.#output = this.lib.malloc(stepBytes)
    this.#cursors = this.lib.malloc(24)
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
