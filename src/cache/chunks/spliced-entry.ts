import { yieldIfBusy } from '../../concurrency/pacing.js'
import type { Codec } from '../../content/codec.js'
import { eachFrame, FRAME_BYTES, type Frame } from '../../content/frame.js'
import { passingChunks } from '../../content/last-use.js'
import { cutIntoPieces } from '../../content/pieces.js'
import { rawFrame, rawFrameBytes } from '../../content/raw-frame.js'
import { type ChunkList, isSpliced } from '../../store/chunk-list.js'
import type { Entry, EntryInfo, EntryReader, Form } from '../../store/entries.js'
import { plainOf } from '../../store/entry-content.js'
import { corrupt } from '../../store/record.js'
import type { LookAhead, Part } from './look-ahead.js'

/** What the chunks of a list are read with. */
export interface ChunkSource {
  store: Pick<EntryReader, 'read'>
  codec: Codec
  lookAhead: LookAhead
}

/**
 * A list of chunks, opened as the blob. Unlike another entry it does not outlast eviction: a chunk
 * that goes before it is reached is a `corrupt` error.
 */
export class SplicedEntry implements Entry {
  readonly zstdBytes: number
  readonly heldBytes: number

  /** With `storedBytes`, the length of each chunk's frames, those are its frames. Else they are raw. */
  constructor(
    readonly info: EntryInfo,
    private readonly namespace: string,
    private readonly list: ChunkList,
    private readonly source: ChunkSource,
    private readonly storedBytes?: readonly number[],
  ) {
    this.zstdBytes = storedBytes?.reduce((sum, bytes) => sum + bytes) ?? rawBytes(list.blobBytes)
    this.heldBytes = list.bytes.length
  }

  frames(fromByte: number): AsyncGenerator<Frame> {
    const { storedBytes } = this
    if (!storedBytes) return this.#rawFrames(fromByte - (fromByte % FRAME_BYTES))
    return this.#joined(fromByte, Infinity, 'zstd', async function* (chunk, chunkStart, at) {
      // It was stored anew since the length of the whole was stated.
      if (chunk.zstdBytes !== storedBytes[at]) throw chunkGone()
      for await (const frame of eachFrame(chunk.frames(Math.max(0, fromByte - chunkStart))))
        yield { ...frame, offset: chunkStart + frame.offset }
    })
  }

  decoded(start: number, end: number): AsyncGenerator<Buffer> {
    const { codec } = this.source
    return this.#joined(start, end, 'plain', async function* (chunk, chunkStart) {
      const from = Math.max(0, start - chunkStart)
      const to = Math.min(chunk.info.logicalBytes, end - chunkStart)
      const content = chunk.plain ?? (await plainOf(chunk, from, to, codec))
      if (Buffer.isBuffer(content)) yield content.subarray(from, to)
      else yield* content
    })
  }

  /** Its streams close the chunks that they open. */
  close(): void {}

  #joined<Item>(
    start: number,
    end: number,
    form: Form,
    itemsOf: (chunk: Entry, chunkStart: number, at: number) => AsyncGenerator<Item>,
  ): AsyncGenerator<Item> {
    const { list, namespace, source } = this
    let [from, nextStart] = [0, 0]
    while (from < list.length && nextStart + list.sizeAt(from) <= start)
      nextStart += list.sizeAt(from++)
    let to = from
    for (let reached = nextStart; to < list.length && reached < end; ) reached += list.sizeAt(to++)

    // The chunks are opened in their order.
    return source.lookAhead.joined(from, to, async (at): Promise<Part<Item>> => {
      const { hash, sizeBytes } = list.at(at)
      const chunkStart = nextStart
      nextStart += sizeBytes
      await yieldIfBusy()
      const key = { kind: 'cas', namespace, name: hash } as const
      const chunk = await source.store.read(key, form, list.blobBytes)
      if (chunk && isChunkOf(sizeBytes, chunk.info))
        return { items: itemsOf(chunk, chunkStart, at), close: () => chunk.close() }
      chunk?.close()
      throw chunkGone()
    })
  }

  async *#rawFrames(start: number): AsyncGenerator<Frame> {
    const pieces = await cutIntoPieces(passingChunks(this.decoded(start, Infinity)))
    let offset = start
    for await (const piece of passingChunks(pieces)) {
      yield { zstd: rawFrame(piece), offset, logicalBytes: piece.length }
      offset += piece.length
    }
  }
}

/** A chunk is never itself a list, so no lookup goes deeper than one step. */
export function isChunkOf(sizeBytes: number, stored: EntryInfo | undefined): stored is EntryInfo {
  return stored?.logicalBytes === sizeBytes && !isSpliced(stored)
}

function rawBytes(plainBytes: number): number {
  const rest = plainBytes % FRAME_BYTES
  const whole = ((plainBytes - rest) / FRAME_BYTES) * rawFrameBytes(FRAME_BYTES)
  return whole + (rest > 0 ? rawFrameBytes(rest) : 0)
}

function chunkGone(): Error {
  return corrupt('a chunk of the blob has gone')
}
