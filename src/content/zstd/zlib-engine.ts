import type { Transform } from 'node:stream'
import { promisify } from 'node:util'
import zlib from 'node:zlib'
import { Semaphore } from '../../concurrency/semaphore.js'
import { borrow, recycle } from '../../runtime/buffers.js'
import { mayTake } from '../../runtime/shortcuts.js'
import { ZlibContext } from '../../runtime/zlib-context.js'
import { SMALL_BYTES } from '../frame.js'
import { type Compression, maxFrameBytes, POOL_JOBS, type ZstdEngine } from './engine.js'
import { isSoundEngine } from './self-tests.js'

interface Options {
  params?: Record<number, number>
}
type Call = (input: Buffer, options: Options, done: (error: unknown, out: Buffer) => void) => void

/** What node:zlib has from Node 22.15 on. */
interface ZlibZstd {
  zstdCompress: Call
  zstdDecompress: Call
  zstdCompressSync(input: Buffer, options: Options): Buffer
  zstdDecompressSync(input: Buffer): Buffer
  createZstdCompress(options: Options): Transform
  createZstdDecompress(): Transform
}

const builtIn = zlib as unknown as ZlibZstd
export const HAS_ZSTD = 'zstdCompress' in zlib

const [ZSTD_C_COMPRESSION_LEVEL, ZSTD_C_TARGET_LENGTH] = [100, 106]
const [ZSTD_E_CONTINUE, ZSTD_E_END] = [0, 2]
const OPTIONS: Record<Compression, Options> = {
  // Node takes a level of -1 for none. A target length makes level 1 work as that one does.
  fast: { params: { [ZSTD_C_COMPRESSION_LEVEL]: 1, [ZSTD_C_TARGET_LENGTH]: 1 } },
  compact: { params: { [ZSTD_C_COMPRESSION_LEVEL]: 1 } },
}
/** The fast setting only finds repeats, and would leave text such as hex or base64 as it is. */
const MAX_FAST_RATIO = 0.85

/** Undefined on a Node without zstd. */
export async function zlibEngine(compression: Compression): Promise<ZstdEngine | undefined> {
  if (!HAS_ZSTD) return undefined
  const tried = reusingContexts(OPTIONS.compact)
  const mayReuse = mayTake('zlib-contexts') && (await isSoundEngine(tried))
  const compact = mayReuse ? tried : withPublicCalls(OPTIONS.compact)
  if (compression === 'compact') return compact
  const fast = mayReuse ? reusingContexts(OPTIONS.fast) : withPublicCalls(OPTIONS.fast)
  const orCompact = (plain: Buffer, frame: Buffer): Buffer | Promise<Buffer> => {
    if (frame.length <= plain.length * MAX_FAST_RATIO) return frame
    recycle(frame)
    return compact.compress(plain)
  }
  return {
    compress(plain) {
      const frame = fast.compress(plain)
      return Buffer.isBuffer(frame)
        ? orCompact(plain, frame)
        : frame.then((done) => orCompact(plain, done))
    },
    decompress: compact.decompress,
  }
}

export function decompressionContext(): ZlibContext {
  return new ZlibContext(builtIn.createZstdDecompress(), ZSTD_E_CONTINUE)
}

function withPublicCalls(options: Options): ZstdEngine {
  return {
    compress: (plain) =>
      plain.length <= SMALL_BYTES
        ? builtIn.zstdCompressSync(plain, options)
        : promisify(builtIn.zstdCompress)(plain, options),
    decompress: (frame, logicalBytes) =>
      logicalBytes <= SMALL_BYTES
        ? builtIn.zstdDecompressSync(frame)
        : promisify(builtIn.zstdDecompress)(frame, {}),
  }
}

function reusingContexts(options: Options): ZstdEngine {
  const slots = new Semaphore(POOL_JOBS)
  const runner = (
    create: () => ZlibContext,
    isWhole: (filled: Buffer, plainBytes: number) => boolean,
  ) => {
    // A context that failed is not put back, nor one that may be waiting for the rest of a frame.
    const idle: ZlibContext[] = []
    return (input: Buffer, plainBytes: number, outputBytes: number): Buffer | Promise<Buffer> => {
      if (plainBytes <= SMALL_BYTES) {
        const context = idle.pop() ?? create()
        const output = context.runInline(input, borrow(outputBytes))
        if (isWhole(output, plainBytes)) idle.push(context)
        return output
      }
      return slots.run(async () => {
        const context = idle.pop() ?? create()
        const output = await context.run(input, borrow(outputBytes))
        if (isWhole(output, plainBytes)) idle.push(context)
        return output
      })
    }
  }
  const compressionContext = () => new ZlibContext(builtIn.createZstdCompress(options), ZSTD_E_END)
  const compress = runner(compressionContext, () => true)
  const decompress = runner(decompressionContext, (plain, bytes) => plain.length === bytes)
  return {
    compress: (plain) => compress(plain, plain.length, maxFrameBytes(plain.length)),
    decompress: (frame, logicalBytes) => decompress(frame, logicalBytes, logicalBytes + 1),
  }
}
