/**
 * The ways to be the last user of content, whose memory then goes back to the pool. Code above the
 * codec and the stores reads content through these, and never ends a buffer itself.
 */
import { recycle, unshared } from '../runtime/buffers.js'
import { abandon, type Pieces } from './pieces.js'

/** Hands each chunk in turn to `use`, which must not keep it. */
export async function forEachChunk(
  content: Pieces,
  use: (chunk: Buffer) => unknown,
): Promise<void> {
  if (Buffer.isBuffer(content)) {
    await use(content)
    return recycle(content)
  }
  for await (const chunk of content) {
    await use(chunk)
    recycle(chunk)
  }
}

/** Chunks that are each good until the next is asked for, as an upload's need be. */
export async function* passingChunks(content: Pieces): AsyncGenerator<Buffer> {
  for await (const chunk of Buffer.isBuffer(content) ? [content] : content) {
    yield chunk
    recycle(chunk)
  }
}

/** Hands content to `use`, which must not keep it, and need not read a stream to its end. */
export async function withContent<Result>(
  content: Pieces,
  use: (content: Pieces) => Promise<Result>,
): Promise<Result> {
  try {
    const result = await use(content)
    if (Buffer.isBuffer(content)) recycle(content)
    return result
  } finally {
    abandon(content)
  }
}

/** Takes the pieces out of the list, and joins them in a buffer of its own. */
export function joined(pieces: Buffer[]): Buffer {
  const whole = Buffer.concat(pieces)
  for (const piece of pieces.splice(0)) recycle(piece)
  return whole
}

/** Trades a chunk for the same bytes in memory that may be kept. */
export function kept(chunk: Buffer): Buffer {
  const own = unshared(chunk)
  recycle(chunk)
  return own
}
