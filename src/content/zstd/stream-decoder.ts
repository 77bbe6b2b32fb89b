import { setImmediate } from 'node:timers/promises'
import { Budget } from '../../budget.js'
import { CacheError } from '../../errors.js'
import { handOver } from '../early-free.js'
import { readZstdHeader, type ZstdHeader } from './header.js'

/** The most that RFC 9659 lets a zstd content coding ask of a decoder. */
const MAX_WINDOW_BYTES = 8 * 1024 * 1024
/** For the windows of all streams together, as far as they are filled. The memory never shrinks. */
const MAX_HISTORY_BYTES = 192 * 1024 * 1024
const STEP_BYTES = 128 * 1024
const STEPS_PER_TURN = 4
const TOO_MANY = 'too many zstd uploads at once'

interface Libzstd {
  memory: { buffer: ArrayBuffer }
  malloc(bytes: number): number
  free(pointer: number): void
  ZSTD_createDCtx(): number
  ZSTD_freeDCtx(context: number): void
  ZSTD_decompressStream(context: number, output: number, input: number): number
}

/** libzstd with the buffers that all streams share. A step fills and empties them at once. */
interface Machine {
  lib: Libzstd
  input: number
  output: number
  /** A ZSTD_inBuffer, then a ZSTD_outBuffer: each a pointer, a size and a position. */
  cursors: number
  history: Budget
}

let loading: Promise<Machine> | undefined

/**
 * zstddec's own stream interface pulls its input synchronously and ignores decoding errors, so we
 * take the WebAssembly instance from it and call libzstd directly.
 */
async function loadMachine(): Promise<Machine> {
  const { ZSTDDecoder } = await import('zstddec/stream')
  const decoder = new ZSTDDecoder()
  const initialise = decoder._init
  let lib: Libzstd | undefined
  decoder._init = (source: { instance: { exports: unknown } }) => {
    initialise(source)
    lib = source.instance.exports as Libzstd
  }
  await decoder.init()
  if (!lib) throw new Error('zstddec/stream was already initialised by other code in this process')
  const [input, output] = [lib.malloc(STEP_BYTES), lib.malloc(STEP_BYTES)]
  return {
    lib,
    input,
    output,
    cursors: lib.malloc(24),
    history: new Budget(MAX_HISTORY_BYTES, TOO_MANY),
  }
}

interface Step {
  consumed: number
  plain: Buffer
  frameEnded: boolean
}

const OUT_OF_MEMORY = -64

function step({ lib, input, output, cursors }: Machine, context: number, bytes: Buffer): Step {
  const offered = bytes.copy(new Uint8Array(lib.memory.buffer, input, STEP_BYTES))
  new Uint32Array(lib.memory.buffer, cursors, 6).set([input, offered, 0, output, STEP_BYTES, 0])
  const status = lib.ZSTD_decompressStream(context, cursors + 12, cursors)
  if (status === OUT_OF_MEMORY) throw new CacheError('unavailable', TOO_MANY)
  if (status < 0) throw new CacheError('bad-request', `the zstd data is damaged (error ${-status})`)
  // The call may have grown the memory, which detaches every earlier view of it.
  const heap = Buffer.from(lib.memory.buffer)
  return {
    consumed: heap.readUInt32LE(cursors + 8),
    plain: handOver(Buffer.from(heap.subarray(output, output + heap.readUInt32LE(cursors + 20)))),
    frameEnded: status === 0,
  }
}

/**
 * Decodes untrusted zstd of any number of frames, in bounded memory.
 * `onContentSize` hears of each size that a frame declares, before the frame is decoded.
 */
export async function* decodeZstdStream(
  chunks: AsyncIterable<Buffer>,
  onContentSize: (bytes: number) => void = () => {},
): AsyncGenerator<Buffer> {
  loading ??= loadMachine()
  const machine = await loading
  const context = machine.lib.ZSTD_createDCtx()
  if (context === 0) throw new CacheError('unavailable', TOO_MANY)
  let unread: Buffer = Buffer.alloc(0)
  let inFrame = false
  let [steps, windowBytes, historyBytes] = [0, 0, 0]
  try {
    for await (const chunk of chunks) {
      unread = unread.length > 0 ? Buffer.concat([unread, chunk]) : chunk
      let outputWaiting = false
      while (unread.length > 0 || outputWaiting) {
        if (!inFrame) {
          const header = admitFrame(unread, onContentSize)
          if (!header) break
          windowBytes = Math.max(windowBytes, header.windowBytes)
        }
        const { consumed, plain, frameEnded } = step(machine, context, unread)
        unread = unread.subarray(consumed)
        const grownBytes = Math.min(plain.length, windowBytes - historyBytes)
        machine.history.take(grownBytes)
        historyBytes += grownBytes
        inFrame = !frameEnded
        outputWaiting = inFrame && plain.length === STEP_BYTES
        if (plain.length > 0) yield plain
        // A small chunk can expand to gigabytes, and other requests must get their turn.
        if (++steps % STEPS_PER_TURN === 0) await setImmediate()
      }
    }
    if (inFrame || unread.length > 0 || steps === 0) {
      throw new CacheError('bad-request', 'the zstd data is cut short')
    }
  } finally {
    machine.history.giveBack(historyBytes)
    machine.lib.ZSTD_freeDCtx(context)
  }
}

/** Returns undefined while the frame's header is incomplete. */
function admitFrame(bytes: Buffer, onContentSize: (bytes: number) => void): ZstdHeader | undefined {
  const header = readZstdHeader(bytes)
  if (!header) return undefined
  if (header.contentBytes !== undefined) onContentSize(header.contentBytes)
  if (header.windowBytes > MAX_WINDOW_BYTES) {
    throw new CacheError(
      'bad-request',
      'the zstd window is over 8 MiB: compress without --long or --ultra',
    )
  }
  return header
}
