import fs from 'node:fs/promises'
import { coalesced } from '../../concurrency/coalesced.js'
import { messageOf, SetupError, systemCode } from '../../errors.js'
import { occupiedBytes } from '../../store/disk/format/layout.js'
import type { FolderSpace, SpaceHold } from '../../store/folder-space.js'
import { writeDurably } from '../../system/atomic-file.js'
import type { Reports } from '../reports.js'

const FILE_NAME = 'upstream-queue-v1.jsonl'
/** It is written afresh once it is twice what is still needed, and this much more. */
const SLACK_BYTES = 8192
const LAZY_MS = 200
const RETRY_MS = 2000

/** What a journal records. */
export interface Journaled {
  readonly liveBytes: number
  liveLines(): string[]
}

/** A file of lines that only grows, until it is replaced. Lines that come together share a sync. */
export class Journal {
  readonly #file: string
  #space: SpaceHold
  #unwritten: string[] = []
  /** Undefined while the file's end cannot be trusted. */
  #fileBytes: number | undefined
  #hasFailed = false
  #timer: NodeJS.Timeout | undefined
  /** Resolves once all lines so far are durable, or a warning has said that they are not. */
  readonly sync = coalesced(() => this.#write().catch((error) => this.#failed(error)))

  constructor(
    private readonly folder: FolderSpace,
    private readonly content: Journaled,
    private readonly reports: Reports,
  ) {
    this.#file = `${folder.dir}/${FILE_NAME}`
    this.#space = folder.hold()
  }

  /** Without a last line that a crash has cut short, since nobody was promised that one. */
  async read(): Promise<string[]> {
    try {
      const bytes = await fs.readFile(this.#file)
      await this.#space.growTo(occupiedBytes(bytes.length)).catch(() => {}) // It is there already.
      return bytes.toString().split('\n').slice(0, -1)
    } catch (error) {
      if (systemCode(error) === 'ENOENT') return []
      throw new SetupError(`storage.dir: cannot read ${this.#file} (${messageOf(error)})`)
    }
  }

  add(line: string): void {
    this.#unwritten.push(line)
    this.#timer ??= setTimeout(() => this.sync(), LAZY_MS).unref()
  }

  /** Whatever the outcome, it tries no more afterwards. */
  async close(): Promise<void> {
    await this.sync()
    clearTimeout(this.#timer)
  }

  #failed(error: unknown): void {
    this.#fileBytes = undefined
    this.#hasFailed = true
    this.#timer ??= setTimeout(() => this.sync(), RETRY_MS).unref()
    this.reports.warn("the upstream's queue would not survive a restart", error)
  }

  async #write(): Promise<void> {
    clearTimeout(this.#timer)
    this.#timer = undefined
    if (this.#unwritten.length === 0 && !this.#hasFailed) return
    this.#hasFailed = false
    const added = textOf(this.#unwritten)
    this.#unwritten = []
    const grownBytes = (this.#fileBytes ?? Infinity) + added.length
    if (grownBytes > 2 * this.content.liveBytes + SLACK_BYTES) return this.#replace()
    await this.#space.growTo(occupiedBytes(grownBytes))
    await fs.appendFile(this.#file, added, { flush: true })
    this.#fileBytes = grownBytes
  }

  async #replace(): Promise<void> {
    const text = textOf(this.content.liveLines())
    const room = this.folder.hold()
    try {
      await room.growTo(occupiedBytes(text.length))
      await writeDurably(this.#file, text, `${this.#file}.new`, () => {
        this.#space.release()
        this.#space = room
      })
    } finally {
      if (this.#space !== room) room.release()
    }
    this.#fileBytes = text.length
  }
}

function textOf(lines: readonly string[]): Buffer {
  return Buffer.from(lines.length === 0 ? '' : `${lines.join('\n')}\n`)
}
