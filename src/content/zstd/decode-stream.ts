import { yieldIfBusy } from '../../concurrency/pacing.js'
import type { Room } from '../../concurrency/sharing/work.js'
import { CacheError } from '../../errors.js'
import { recycle } from '../../runtime/buffers.js'
import { FRAME_BYTES } from '../frame.js'
import { type Decoder, STEP_BYTES } from './decoder.js'
import { narrowed, readZstdHeader, type ZstdHeader } from './header.js'
import { WasmDecoder } from './wasm-decoder.js'
import { zlibDecoder } from './zlib-decoder.js'

const MIB = 1024 * 1024
/** The most that RFC 9659 lets a zstd content coding ask of a decoder. */
const HTTP_WINDOW_BYTES = 8 * MIB
/** A decoder's tables and buffers, beside its window. */
const DECODER_BYTES = 512 * 1024
const NOTHING = Buffer.alloc(0)

export interface DecodeOptions {
  maxWindowBytes?: number
  /** The length of all content, if whoever reads it stops beyond that. */
  declaredBytes?: number
  /** Hears of each size that a frame declares, before the frame is decoded. */
  onContentSize?(bytes: number): void
  /** Where a decoder waits for the memory of its window. */
  room?: Room
}

/** A decoder, with the room that its window takes. */
interface Lease {
  decoder: Decoder
  windowBytes: number
  end(): void
}

async function lease(windowBytes: number, { room }: DecodeOptions): Promise<Lease> {
  const bytes = windowBytes + DECODER_BYTES
  const waiting = room?.take(bytes)
  if (waiting) await waiting
  try {
    const decoder = zlibDecoder() ?? new WasmDecoder(bytes)
    const end = (): void => {
      decoder.free()
      room?.giveBack(bytes)
    }
    return { decoder, windowBytes: Math.max(windowBytes, FRAME_BYTES), end }
  } catch (error) {
    room?.giveBack(bytes)
    throw error
  }
}

/**
 * Decodes untrusted zstd of any number of frames, in bounded memory: a frame waits until there is
 * room for its window. Each chunk, given or taken, is good only until the next is asked for.
 */
export async function* decodeZstdStream(
  chunks: AsyncIterable<Buffer>,
  options: DecodeOptions = {},
): AsyncGenerator<Buffer> {
  let held: Lease | undefined
  let unread: Buffer = NOTHING
  let inFrame = false
  try {
    for await (const chunk of chunks) {
      unread = unread.length > 0 ? Buffer.concat([unread, chunk]) : chunk
      let outputWaiting = false
      while (unread.length > 0 || outputWaiting) {
        let ownHeader: Buffer | undefined
        if (!inFrame || !held) {
          const header = admitFrame(unread, options)
          if (!header) break
          const narrow = narrowed(unread, header, options.declaredBytes)
          ownHeader = narrow?.start
          const { windowBytes } = narrow ?? header
          if (!held || held.windowBytes < windowBytes) {
            // Holding room while waiting for more could leave every upload waiting.
            held?.end()
            held = undefined
            held = await lease(windowBytes, options)
          }
        }
        const { consumed, plain, frameEnded } = held.decoder.step(ownHeader ?? unread)
        unread = unread.subarray(consumed)
        inFrame = !frameEnded
        outputWaiting = inFrame && plain.length === STEP_BYTES
        if (plain.length > 0) yield plain
        recycle(plain)
        // A small chunk can expand to gigabytes, and other requests must get their turn.
        await yieldIfBusy()
      }
      unread = unread.length > 0 ? Buffer.from(unread) : NOTHING
    }
    if (inFrame || unread.length > 0 || !held) {
      throw new CacheError('bad-request', 'the zstd data is cut short')
    }
  } finally {
    held?.end()
  }
}

/** Returns undefined while the frame's header is incomplete. */
function admitFrame(bytes: Buffer, options: DecodeOptions): ZstdHeader | undefined {
  const { maxWindowBytes = HTTP_WINDOW_BYTES, onContentSize } = options
  const header = readZstdHeader(bytes)
  if (!header) return undefined
  if (header.contentBytes !== undefined) onContentSize?.(header.contentBytes)
  if (header.windowBytes > maxWindowBytes) {
    throw new CacheError(
      'bad-request',
      `the zstd window is over ${maxWindowBytes / MIB} MiB: compress without --long or --ultra`,
    )
  }
  return header
}
