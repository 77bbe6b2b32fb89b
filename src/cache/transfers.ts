import { Budget } from '../concurrency/budget.js'
import type { Codec } from '../content/codec.js'
import { eachFrame, FRAME_BYTES, SHORT_FRAME_BYTES } from '../content/frame.js'
import { abandon, type Pieces } from '../content/pieces.js'
import { readContent, type SizeLimit, type Upload } from '../content/upload.js'
import { undefinedIfCorrupt } from '../errors.js'
import { recycle } from '../runtime/buffers.js'
import type { EntryKey } from '../store/key.js'
import { type Entry, type EntryStore, entryOf, type Form } from '../store/store.js'
import { Crowding } from './crowding.js'
import { type Download, type PlainStream, startDownload, type Wanted } from './download.js'
import { type Load, NO_LOAD, type Peers } from './peers/peers.js'
import { TransferSlots } from './transfer-slots.js'

const MAX_HELD_BYTES = 256 * 1024 * 1024

/** Each large transfer holds one, for its file or its connection to S3. */
export type Descriptors = Pick<Budget, 'take' | 'giveBack'>

/** An entry read wholly into memory. It must be closed, like any other. */
export interface HeldEntry extends Entry {
  plain: Buffer
}

/** Moves content between clients and the store, within the limits on concurrent work. */
export class Transfers {
  /** Called as an upload begins, and as one of unknown length grows. It may make room first. */
  onUpload = (): Promise<void> | undefined => undefined
  readonly slots: TransferSlots
  expectedBytes = 0
  /** What the other workers have last said of theirs. */
  elsewhere: Load = NO_LOAD
  readonly #heldBytes = new Budget(MAX_HELD_BYTES, 'too many large results and trees at once')
  readonly #crowding = new Crowding((isCrowded) => this.store.spareMemory?.(isCrowded))

  constructor(
    private readonly store: EntryStore,
    private readonly codec: Codec,
    private readonly maxTransfers: number,
    private readonly descriptors?: Descriptors,
    peers?: Peers,
  ) {
    this.slots = new TransferSlots(maxTransfers, peers && (() => peers.findSlots()))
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

  /** Resolves to undefined, like a miss, if the entry is damaged at its start. */
  async send(entry: Entry | PlainStream, wanted: Wanted): Promise<Download | undefined> {
    const isLarge = entry.info.logicalBytes > FRAME_BYTES
    try {
      if (isLarge) {
        await this.slots.take()
        this.#takeFiles(1)
      }
      this.#crowding.note(this.#openEverywhere)
    } catch (error) {
      entry.close()
      throw error
    }
    const done = (): void => {
      entry.close()
      if (isLarge) this.#giveBack(1)
    }
    return startDownload(entry, wanted, this.codec, done).catch(undefinedIfCorrupt)
  }

  /** The content of an entry that is to be stored again. The upload's slot stands for both. */
  reread(entry: Entry | PlainStream): Promise<Download | undefined> {
    return startDownload(entry, {}, this.codec, () => entry.close()).catch(undefinedIfCorrupt)
  }

  /** Hands an upload's uncompressed content to `use`, which must not keep it. */
  async receive<Result>(
    upload: Upload,
    limit: SizeLimit,
    use: (content: Pieces) => Promise<Result>,
  ): Promise<Result> {
    const files = (upload.declaredBytes ?? Infinity) > FRAME_BYTES ? 1 : 0
    const waiting = this.slots.take()
    if (waiting) await waiting
    this.#takeFiles(files)
    this.#crowding.note(this.#openEverywhere)
    let expectedBytes = 0
    const expect = (moreBytes: number): Promise<void> | undefined => {
      expectedBytes += moreBytes
      this.expectedBytes += moreBytes
      return this.onUpload()
    }
    const { declaredBytes } = upload
    const pieceBytes = (): number => {
      const bytes = this.#crowding.isCrowded ? SHORT_FRAME_BYTES : FRAME_BYTES
      if (declaredBytes === undefined) void expect(bytes)
      return bytes
    }
    let content: Pieces | undefined
    try {
      // An upload that declares too much is refused at once, and needs no room.
      const room = (declaredBytes ?? 0) <= limit.bytes && expect(declaredBytes ?? FRAME_BYTES)
      if (room) await room
      content = await readContent(upload, limit, pieceBytes)
      const result = await use(content)
      if (Buffer.isBuffer(content)) recycle(content)
      return result
    } finally {
      this.#giveBack(files)
      this.expectedBytes -= expectedBytes
      if (content) abandon(content)
    }
  }

  /** Like `receive`, with all of the content in one buffer. */
  receiveWhole<Result>(
    upload: Upload,
    limit: SizeLimit,
    use: (content: Buffer) => Promise<Result>,
  ): Promise<Result> {
    return this.receive(upload, limit, async (content) => {
      if (Buffer.isBuffer(content)) return use(content)
      const pieces: Buffer[] = []
      let heldBytes = 0
      try {
        for await (const piece of content) {
          this.#heldBytes.take(piece.length)
          heldBytes += piece.length
          pieces.push(piece)
        }
        return await use(Buffer.concat(pieces))
      } finally {
        this.#heldBytes.giveBack(heldBytes)
      }
    })
  }

  /** Reads an entry into memory. One that is damaged or over `maxBytes` counts as absent. */
  async hold(
    key: EntryKey,
    maxBytes: number,
    form: Form = 'plain',
  ): Promise<HeldEntry | undefined> {
    const entry = await this.store.read(key, form)
    if (entry?.plain) return entry as HeldEntry
    try {
      if (!entry || entry.info.logicalBytes > maxBytes) return undefined
      return await this.#decodeAll(entry).catch(undefinedIfCorrupt)
    } finally {
      entry?.close()
    }
  }

  get #openEverywhere(): number {
    return this.slots.used + this.elsewhere.transfers
  }

  /** For a transfer that has its slot, and loses that if there are none. */
  #takeFiles(files: number): void {
    try {
      if (files > 0) this.descriptors?.take(files)
    } catch (error) {
      this.slots.giveBack()
      throw error
    }
  }

  #giveBack(files: number): void {
    this.slots.giveBack()
    this.descriptors?.giveBack(files)
  }

  async #decodeAll(entry: Entry): Promise<HeldEntry> {
    const { info } = entry
    const heldBytes = info.logicalBytes > FRAME_BYTES ? info.logicalBytes + entry.zstdBytes : 0
    this.#heldBytes.take(heldBytes)
    const close = (): void => this.#heldBytes.giveBack(heldBytes)
    try {
      const plain = Buffer.allocUnsafe(info.logicalBytes)
      const zstd = Buffer.allocUnsafe(entry.zstdBytes)
      let zstdAt = 0
      for await (const frame of eachFrame(entry.frames(0))) {
        const piece = await this.codec.decode(frame)
        piece.copy(plain, frame.offset)
        zstdAt += frame.zstd.copy(zstd, zstdAt)
        recycle(piece)
        recycle(frame.zstd)
      }
      return { ...entryOf(info, { zstd, offset: 0, logicalBytes: plain.length }), plain, close }
    } catch (error) {
      close()
      throw error
    }
  }
}
