import { EventEmitter, once } from 'node:events'
import { attributesOf } from '../../cache/provenance.js'
import { within } from '../../concurrency/patience.js'
import { createBlake3 } from '../../content/blake3.js'
import { CacheError } from '../../errors.js'
import type { EntryInfo } from '../../store/entries.js'

/** How far a reader may fall behind, in pieces. */
export const WINDOW = 4
/** How long the download waits for a reader: at a time if it is the only one, and otherwise in all. */
const READER_WAIT_MS = 1000
/** How long one that is further behind waits for the copy, before it asks the upstream itself. */
const COPY_WAIT_MS = 10_000

/** All of an entry's content. It throws before its last piece, unless all has passed its checks. */
export interface Content {
  info: EntryInfo
  pieces: AsyncIterable<Buffer> | Buffer[]
  close(): void
}

interface Reader {
  /** The number of its next piece. */
  next: number
  waitedMs: number
}

/**
 * A large entry on its way into the store. Any number of clients read along, and none can hold up
 * the others for long: one that comes late or is left behind gets the rest from elsewhere.
 */
export class Arrival {
  /** Once there is something to read. */
  readonly started: Promise<unknown>
  readonly ended: Promise<void>
  readonly #changes = new EventEmitter().setMaxListeners(0)
  readonly #recent = new Map<number, Buffer>()
  readonly #readers = new Set<Reader>()
  #count = 0
  #isOver = false

  /** `keep` must not reject. `reopen` gives the entry again, from the store or the upstream. */
  constructor(
    readonly info: EntryInfo,
    keep: (watched: (pieces: AsyncIterable<Buffer>) => AsyncIterable<Buffer>) => Promise<void>,
    private readonly reopen: () => Promise<Content | undefined>,
  ) {
    this.started = once(this.#changes, 'change')
    this.ended = keep((pieces) => this.#watch(pieces)).then(() => {
      this.#isOver = true
      this.#changes.emit('change')
    })
  }

  /** The reader counts from now, and until it leaves. */
  join(): { pieces: AsyncGenerator<Buffer>; leave(): void } {
    const reader = { next: 0, waitedMs: 0 }
    this.#readers.add(reader)
    const leave = (): void => {
      this.#readers.delete(reader)
      this.#changes.emit('read')
    }
    return { pieces: this.#read(reader), leave }
  }

  async *#read(reader: Reader): AsyncGenerator<Buffer> {
    const hasher = createBlake3()
    const sent = { bytes: 0, hash: '' }
    try {
      for (;;) {
        while (reader.next >= this.#count && !this.#isOver) await once(this.#changes, 'change')
        const piece = this.#recent.get(reader.next)
        if (!piece) break
        reader.next++
        this.#changes.emit('read')
        hasher.update(piece)
        sent.bytes += piece.length
        yield piece
        if (sent.bytes === this.info.logicalBytes) return
      }
    } finally {
      sent.hash = hasher.finish()
    }
    await within(COPY_WAIT_MS, this.ended, () => {})
    const content = await this.reopen().catch(() => undefined)
    try {
      if (!content || !isSameEntry(content.info, this.info)) throw cutShort()
      yield* after(sent, content.pieces)
    } catch {
      throw cutShort()
    } finally {
      content?.close()
    }
  }

  async *#watch(pieces: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
    for await (const piece of pieces) {
      await this.#letRead(this.#count - WINDOW)
      this.#recent.delete(this.#count - WINDOW)
      this.#recent.set(this.#count++, Buffer.from(piece)) // The store recycles its own.
      this.#changes.emit('change')
      yield piece
    }
  }

  /** Waits for the readers whose next piece is about to go. */
  async #letRead(piece: number): Promise<void> {
    const startMs = performance.now()
    const waitedMs = (): number => performance.now() - startMs
    const late = [...this.#readers].filter(({ next }) => next === piece)
    for (const reader of late) {
      const leftMs = (): number => READER_WAIT_MS - reader.waitedMs - waitedMs()
      while (reader.next === piece && this.#readers.has(reader) && leftMs() > 0) {
        await within(leftMs(), once(this.#changes, 'read'), () => {})
      }
    }
    if (this.#readers.size > 1) for (const reader of late) reader.waitedMs += waitedMs()
  }
}

/** What was sent is not verified yet, so the rest follows only if this content starts with it. */
async function* after(
  sent: { bytes: number; hash: string },
  pieces: Content['pieces'],
): AsyncGenerator<Buffer> {
  const hasher = createBlake3()
  let skippedHash: string | undefined
  let toSkip = sent.bytes
  try {
    for await (const piece of pieces) {
      const skipped = Math.min(toSkip, piece.length)
      if (skipped > 0) hasher.update(piece.subarray(0, skipped))
      toSkip -= skipped
      if (skipped === piece.length) continue
      skippedHash ??= hasher.finish()
      if (skippedHash !== sent.hash) throw cutShort()
      yield piece.subarray(skipped)
    }
  } finally {
    if (skippedHash === undefined) hasher.finish()
  }
}

/** Its time is left aside, which another cache's Last-Modified gives only roughly, and so is its form. */
function isSameEntry(a: EntryInfo, b: EntryInfo): boolean {
  const [first, second] = [a, b].map((info) =>
    JSON.stringify({ ...attributesOf(info), written: '', splicedBytes: undefined }),
  )
  return a.logicalBytes === b.logicalBytes && first === second
}

function cutShort(): CacheError {
  return new CacheError('unavailable', 'the download from the upstream failed')
}
