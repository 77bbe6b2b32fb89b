import { Allowance } from '../concurrency/sharing/allowance.js'
import type { Work } from '../concurrency/sharing/work.js'
import type { Codec } from '../content/codec.js'
import { FRAME_BYTES, SHORT_FRAME_BYTES } from '../content/frame.js'
import { joined, withContent } from '../content/last-use.js'
import type { Pieces } from '../content/pieces.js'
import { checkLength, readContent, type SizeLimit, type Upload } from '../content/upload.js'
import { undefinedIfCorrupt } from '../errors.js'
import { type Entries, type Entry, storeBytesFor } from '../store/entries.js'
import { Crowding } from './crowding.js'
import { type Download, type PlainStream, startDownload, type Wanted } from './download.js'
import type { MemoryBudget } from './memory-budget.js'
import { type Load, NO_LOAD, type OtherWorkers } from './other-workers.js'

/** A transfer holds one frame at a time, and its socket or file a little more. */
const SLACK_BYTES = 32 * 1024
const DOWNLOAD_BYTES = FRAME_BYTES + SLACK_BYTES
/** Brotli's window has up to 16 MiB, and its tables 3 more. A zstd decoder asks for its own room. */
const DECODER_BYTES = { identity: 0, zstd: 0, gzip: 256 * 1024, br: 19 * 1024 * 1024 }
/** An AC value is held in pieces and whole, and then decoded. */
const WHOLE = { held: 2, decoded: 8 }

/** Each large transfer holds one, for its file or its connection to a bucket. */
export interface Descriptors {
  take(work: Work): Promise<void> | undefined
  giveBack(work: Work): void
}

export interface TransferLinks {
  memory: MemoryBudget
  descriptors?: Descriptors
  otherWorkers?: OtherWorkers
  /** A transfer has had to give way to another. */
  onSlotTaken?(work: Work): void
}

/** Moves content between clients and the store, within the limits on concurrent work. */
export class Transfers {
  /** Called as an upload begins, and as one of unknown length grows. It may make room first. */
  onUpload = (): Promise<void> | undefined => undefined
  /** One for each open transfer. */
  readonly slots: Allowance
  expectedBytes = 0
  /** What the other workers have last said of theirs. */
  elsewhere: Load = NO_LOAD
  readonly #crowding: Crowding

  constructor(
    private readonly store: Entries,
    private readonly codec: Codec,
    private readonly maxTransfers: number,
    private readonly links: TransferLinks,
  ) {
    const refusal = 'too many transfers at once (server.max_transfers)'
    this.slots = new Allowance({ limit: maxTransfers, refusal, onGiveWay: links.onSlotTaken })
    this.#crowding = new Crowding(links.memory, (isCrowded) => store.spareMemory(isCrowded))
  }

  get openCount(): number {
    return this.slots.used
  }

  /** How far the open transfers are beyond what surely leaves room for all of them. */
  excess(): { bytes: number; transfers: number } {
    return {
      bytes: this.expectedBytes + this.elsewhere.expectedBytes - this.store.maxEntryBytes,
      transfers: this.#openEverywhere - this.maxTransfers / 2,
    }
  }

  /** Runs a search that ends in `send`, once there is room for what it may read. */
  async lookUp<Found>(work: Work, search: () => Promise<Found>): Promise<Found> {
    const waiting = work.take(DOWNLOAD_BYTES)
    if (waiting) await waiting
    try {
      return await search()
    } finally {
      work.giveBack(DOWNLOAD_BYTES)
    }
  }

  /** Resolves to undefined, like a miss, if the entry is damaged at its start. */
  async send(
    work: Work,
    entry: Entry | PlainStream,
    wanted: Wanted,
  ): Promise<Download | undefined> {
    const isLarge = entry.info.logicalBytes > FRAME_BYTES
    try {
      if (isLarge) await this.#open(work, true)
    } catch (error) {
      entry.close()
      throw error
    }
    let streamBytes = 0
    const done = (): void => {
      entry.close()
      work.giveBack(streamBytes)
      if (isLarge) this.#close(work, true)
    }
    const download = await startDownload(entry, wanted, this.codec, done).catch(undefinedIfCorrupt)
    if (download && !Buffer.isBuffer(download.body)) {
      // It takes the place of the lookup's room.
      streamBytes = DOWNLOAD_BYTES + (entry.heldBytes ?? 0)
      work.add(streamBytes)
    }
    return download
  }

  /** The content of an entry that is to be stored again. The upload's slot stands for both. */
  reread(entry: Entry | PlainStream): Promise<Download | undefined> {
    return startDownload(entry, {}, this.codec, () => entry.close()).catch(undefinedIfCorrupt)
  }

  /** Hands an upload's uncompressed content to `use`, which must not keep it. */
  async receive<Result>(
    work: Work,
    upload: Upload,
    limit: SizeLimit,
    use: (content: Pieces) => Promise<Result>,
  ): Promise<Result> {
    const { declaredBytes } = upload
    // An upload that declares too much is refused at once, and needs no room.
    checkLength(declaredBytes ?? 0, limit)
    const isLarge = (declaredBytes ?? Infinity) > FRAME_BYTES
    const opening = this.#open(work, isLarge)
    if (opening) await opening
    let [expectedBytes, heldBytes] = [0, 0]
    const expect = (moreBytes: number): Promise<void> | undefined => {
      expectedBytes += moreBytes
      this.expectedBytes += moreBytes
      return this.onUpload()
    }
    const isShort = this.#crowding.isCrowded || this.links.memory.isTight
    const pieceBytes = (): number => {
      const bytes = isShort || this.#crowding.isCrowded ? SHORT_FRAME_BYTES : FRAME_BYTES
      if (declaredBytes === undefined) void expect(bytes)
      return bytes
    }
    try {
      const space = expect(declaredBytes ?? FRAME_BYTES)
      if (space) await space
      const wantedBytes = this.#bytesFor(upload, isShort)
      const room = work.take(wantedBytes)
      if (room) await room
      heldBytes = wantedBytes
      return await withContent(await readContent(upload, limit, pieceBytes, work), use)
    } finally {
      this.#close(work, isLarge)
      work.giveBack(heldBytes)
      this.expectedBytes -= expectedBytes
    }
  }

  /** Like `receive`, with all of the content in one buffer, and with room to decode that. */
  async receiveWhole<Result>(
    work: Work,
    upload: Upload,
    limit: SizeLimit,
    use: (content: Buffer) => Promise<Result>,
  ): Promise<Result> {
    const { declaredBytes = 0 } = upload
    checkLength(declaredBytes, limit)
    const room = work.reserve(
      (WHOLE.held + WHOLE.decoded) * declaredBytes + this.#bytesFor(upload, false),
    )
    if (room) await room
    return this.receive(work, upload, limit, async (content) => {
      if (Buffer.isBuffer(content)) return use(content)
      const pieces: Buffer[] = []
      let heldBytes = 0
      try {
        for await (const piece of content) {
          await work.take(WHOLE.held * piece.length)
          heldBytes += WHOLE.held * piece.length
          pieces.push(piece)
        }
        await work.reserve((WHOLE.decoded * heldBytes) / WHOLE.held)
        return await use(joined(pieces))
      } finally {
        work.giveBack(heldBytes)
      }
    })
  }

  close(): void {
    this.#crowding.close()
  }

  get #openEverywhere(): number {
    return this.openCount + this.elsewhere.transfers
  }

  #bytesFor({ declaredBytes, encoding }: Upload, hasShortPieces: boolean): number {
    const decoderBytes = DECODER_BYTES[encoding]
    if (declaredBytes !== undefined && declaredBytes <= FRAME_BYTES) {
      return declaredBytes + Math.min(declaredBytes, SLACK_BYTES) + decoderBytes
    }
    // The first piece of an unknown length is a whole frame, since it may be all.
    const isShort = hasShortPieces && declaredBytes !== undefined
    const pieceBytes = isShort ? SHORT_FRAME_BYTES : FRAME_BYTES + SLACK_BYTES
    return pieceBytes + decoderBytes + storeBytesFor(this.store, declaredBytes)
  }

  /** Takes a slot, and for a large transfer a descriptor. It returns a promise only to wait. */
  #open(work: Work, isLarge: boolean): Promise<void> | undefined {
    const takeFile = (): Promise<void> | undefined => {
      this.#crowding.note(this.#openEverywhere)
      const waiting = isLarge ? this.links.descriptors?.take(work) : undefined
      return waiting?.catch((error) => {
        this.slots.giveBack(work, 1)
        throw error
      })
    }
    const { otherWorkers } = this.links
    const slot = otherWorkers ? otherWorkers.takeSlot(work) : this.slots.take(work, 1)
    return slot ? slot.then(takeFile) : takeFile()
  }

  #close(work: Work, isLarge: boolean): void {
    this.slots.giveBack(work, 1)
    if (isLarge) this.links.descriptors?.giveBack(work)
  }
}
