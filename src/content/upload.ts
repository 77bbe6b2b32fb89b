import { pipeline, Readable } from 'node:stream'
import { createBrotliDecompress, createGunzip } from 'node:zlib'
import type { Room } from '../concurrency/sharing/work.js'
import { CacheError, messageOf, systemCode } from '../errors.js'
import { chunksOf, cutIntoPieces, type Pieces } from './pieces.js'
import { decodeZstdStream } from './zstd/decode-stream.js'

export type Encoding = 'identity' | 'zstd' | 'gzip' | 'br'

/** Content as a client sends it. Nothing is read from `chunks` until the upload is accepted. */
export interface Upload {
  chunks: AsyncIterable<Buffer>
  encoding: Encoding
  /** The uncompressed length, if the client states it. */
  declaredBytes?: number
  /** The largest zstd window that it may use, if its protocol allows more than HTTP does. */
  maxWindowBytes?: number
}

export interface SizeLimit {
  bytes: number
  /** Completes "larger than …". */
  description: string
}

export function uploadOf(content: Uint8Array, encoding: Encoding = 'identity'): Upload {
  const bytes = Buffer.isBuffer(content) ? content : Buffer.from(content)
  const declaredBytes = encoding === 'identity' ? bytes.length : undefined
  return { chunks: chunksOf(bytes), encoding, declaredBytes }
}

/** An upload's uncompressed content. It throws as soon as it is too large, or not as declared. */
export function readContent(
  upload: Upload,
  limit: SizeLimit,
  pieceBytes?: () => number,
  room?: Room,
): Promise<Pieces> {
  const { declaredBytes } = upload
  let total = 0
  const checkRoomFor = (moreBytes: number): void => checkLength(total + moreBytes, limit)
  const count = (chunk: Buffer | undefined): void => {
    checkRoomFor(chunk?.length ?? 0)
    total += chunk?.length ?? 0
    if (declaredBytes === undefined || (chunk ? total <= declaredBytes : total === declaredBytes)) {
      return
    }
    const found = chunk ? 'more' : total
    throw new CacheError('bad-request', `${declaredBytes} bytes were declared, and ${found} came`)
  }
  checkRoomFor(declaredBytes ?? 0)
  const chunks = decodedChunks(upload, limit, room, checkRoomFor)
  return cutIntoPieces(chunks, declaredBytes, count, pieceBytes)
}

export function checkLength(bytes: number, limit: SizeLimit): void {
  if (bytes > limit.bytes) throw tooLarge(limit)
}

function tooLarge(limit: SizeLimit): CacheError {
  return new CacheError('too-large', `larger than ${limit.description} (${limit.bytes} bytes)`)
}

/** An upload's chunks with its encoding undone. Their length is the caller's to check. */
export function decodedChunks(
  upload: Upload,
  limit: SizeLimit,
  room?: Room,
  onContentSize?: (bytes: number) => void,
): AsyncIterable<Buffer> {
  const { chunks, encoding } = upload
  if (encoding === 'identity') return chunks
  const compressed = capped(chunks, limit)
  return encoding === 'zstd'
    ? decodeZstdStream(compressed, { ...upload, room, onContentSize })
    : inflate(compressed, encoding)
}

/** Ends a compressed stream that goes on and on without producing content. */
async function* capped(chunks: AsyncIterable<Buffer>, limit: SizeLimit): AsyncGenerator<Buffer> {
  let bytesLeft = limit.bytes * 1.25 + 64 * 1024
  for await (const chunk of chunks) {
    bytesLeft -= chunk.length
    if (bytesLeft < 0) throw tooLarge(limit)
    yield chunk
  }
}

async function* inflate(
  chunks: AsyncIterable<Buffer>,
  encoding: 'gzip' | 'br',
): AsyncGenerator<Buffer> {
  const damaged = (cause: string) =>
    new CacheError('bad-request', `the ${encoding} data is damaged (${cause})`)
  const source = Readable.from(chunks, { objectMode: false })
  const options = { chunkSize: 64 * 1024 }
  const decoder = encoding === 'br' ? createBrotliDecompress(options) : createGunzip(options)
  let fedBytes = 0
  try {
    // A failure of either stream surfaces through the iteration.
    pipeline(source, decoder, () => {})
    source.on('data', (chunk: Buffer) => {
      fedBytes += chunk.length
    })
    yield* decoder
  } catch (error) {
    if (!/^(?:Z_|ERR__ERROR_FORMAT_)/.test(String(systemCode(error)))) throw error
    throw damaged(messageOf(error))
  }
  // The decoder stops at the end of its stream, whatever follows. Only gzip allows padding there.
  if (encoding === 'br' && decoder.bytesWritten < fedBytes) throw damaged('more follows its end')
}
