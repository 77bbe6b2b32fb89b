import type { Codec } from '../content/codec.js'
import { FRAME_BYTES, type Frame, isOneFrame } from '../content/frame.js'
import { forEachChunk } from '../content/last-use.js'
import { chunksOf, type Pieces } from '../content/pieces.js'
import type { Entry, EntryInfo, Form } from '../store/entries.js'
import { plainOf } from '../store/entry-content.js'

/** Uncompressed bytes from `start` up to, and without, `end`. */
export interface Span {
  start: number
  end: number
}

export interface Wanted {
  /** The stored frames will do. It is ignored when `span` picks a part. */
  acceptsZstd?: boolean
  /** Picks a part of an entry of this length, or undefined for all of it. It may throw. */
  span?(logicalBytes: number): Span | undefined
}

/** An entry that has no frames, since it is not stored yet. */
export type PlainStream = Required<Pick<Entry, 'info' | 'decoded' | 'close'>> &
  Pick<Entry, 'heldBytes'>

/** All of a download's body, in a buffer of its own. */
export async function wholeBody(download: { body: Pieces; bodyBytes: number }): Promise<Buffer> {
  const whole = Buffer.allocUnsafe(download.bodyBytes)
  let filled = 0
  await forEachChunk(download.body, (chunk) => {
    filled += chunk.copy(whole, filled)
  })
  return whole
}

export function formFor({ acceptsZstd }: Wanted): Form {
  return acceptsZstd ? 'zstd' : 'plain'
}

/**
 * Whoever gets a streamed body must iterate it to its end or call its `return`. They are the last
 * user of each buffer: see `content/last-use.ts`.
 */
export type Body = Buffer | AsyncIterableIterator<Buffer>

export interface Download {
  info: EntryInfo
  encoding: 'identity' | 'zstd'
  span?: Span
  bodyBytes: number
  body: Body
}

/**
 * Turns an entry into a response body, and calls `done` once the entry is no longer needed. The
 * first frame is checked before this resolves, so damage there can still become a clean miss.
 */
export async function startDownload(
  entry: Entry | PlainStream,
  wanted: Wanted,
  codec: Codec,
  done: () => void,
): Promise<Download> {
  const { info } = entry
  try {
    const span = wanted.span?.(info.logicalBytes)
    const { start, end } = span ?? { start: 0, end: info.logicalBytes }
    if (!('frames' in entry)) {
      const body = await primed(entry.decoded(start, end), done)
      return { info, encoding: 'identity', span, bodyBytes: end - start, body }
    }
    const asZstd = wanted.acceptsZstd === true && !span && end > 0
    let body = asZstd ? zstdOf(entry) : (entry.plain ?? plainOf(entry, start, end, codec))
    if (body instanceof Promise) body = await body
    if (Buffer.isBuffer(body) && span) body = body.subarray(start, end)
    // As a stream, a large buffer counts against the limits until the client has taken it.
    if (Buffer.isBuffer(body) && body.length > 2 * FRAME_BYTES) body = chunksOf(body)
    const bodyBytes = asZstd ? entry.zstdBytes : end - start
    const encoding = asZstd ? 'zstd' : 'identity'
    if (!Buffer.isBuffer(body))
      return { info, encoding, span, bodyBytes, body: await primed(body, done) }
    done()
    return { info, encoding, span, bodyBytes, body }
  } catch (error) {
    done()
    throw error
  }
}

function zstdOf(entry: Entry): Buffer | AsyncGenerator<Buffer> {
  async function* unwrapped(frames: AsyncIterable<Frame>): AsyncGenerator<Buffer> {
    for await (const frame of frames) yield frame.zstd
  }
  const frames = entry.frames(0)
  return isOneFrame(frames) ? frames.zstd : unwrapped(frames)
}

/** Reads the first chunk now. Unlike a generator, the result cleans up even if it is never read. */
async function primed(
  chunks: AsyncGenerator<Buffer>,
  done: () => void,
): Promise<AsyncIterableIterator<Buffer>> {
  let first: IteratorResult<Buffer> | undefined = await chunks.next()
  let isDone = false
  const finish = (): void => {
    if (!isDone) done()
    isDone = true
  }
  const body: AsyncIterableIterator<Buffer> = {
    async next() {
      try {
        const result = first ?? (await chunks.next())
        first = undefined
        if (result.done) finish()
        return result
      } catch (error) {
        finish()
        throw error
      }
    },
    return: () => chunks.return(undefined).finally(finish),
    [Symbol.asyncIterator]: () => body,
  }
  return body
}
