import { randomUUID } from 'node:crypto'
import fs from 'node:fs/promises'
import { forEachChunk } from '../../content/last-use.js'
import { systemCode } from '../../errors.js'
import { occupiedBytes } from '../../store/disk/format/layout.js'
import type { FolderSpace, SpaceHold } from '../../store/folder-space.js'
import type { OpenObject } from './objects.js'

/** Of `storage.max_size`, so that files which nobody takes cannot evict the whole cache. */
const MAX_SHARE = 1 / 4
/** A client moves or reads its file at once. */
const ABANDONED_MS = 5 * 60_000
const SWEEP_MS = 2000
/** For its name in the folder. */
const NAME_BYTES = 4096

/** Copies of objects for clients that asked for a file. Each is its client's, to move or to change. */
export class ExportFolder {
  readonly #dir: string
  readonly #files = new Map<string, { bytes: number; hold: SpaceHold; isWritten: boolean }>()
  #bytes = 0
  #timer: NodeJS.Timeout | undefined

  constructor(private readonly space: FolderSpace) {
    this.#dir = `${space.dir}/exports`
  }

  /** Removes every file. */
  async clear(): Promise<void> {
    clearTimeout(this.#timer)
    await fs.rm(this.#dir, { recursive: true, force: true }).catch((error) => {
      if (systemCode(error) !== 'EROFS') throw error
    })
    for (const file of this.#files.keys()) this.#release(file)
  }

  /** Resolves to the copy's path, or without reading the object, to undefined if there is no room. */
  async export({ data, dataBytes }: OpenObject): Promise<string | undefined> {
    const bytes = occupiedBytes(dataBytes) + NAME_BYTES
    const fits = (): boolean => this.#bytes + bytes <= this.space.maxBytes * MAX_SHARE
    if (!fits()) await this.#sweep()
    if (!fits()) return undefined
    const file = `${this.#dir}/${randomUUID()}`
    const entry = { bytes, hold: this.space.hold(), isWritten: false }
    this.#files.set(file, entry)
    this.#bytes += bytes
    const handle = await this.#create(file, entry.hold.growTo(bytes)).catch(() => undefined)
    if (!handle) return void this.#release(file)
    try {
      await forEachChunk(data, (chunk) => handle.writeFile(chunk))
    } catch (error) {
      await fs.rm(file, { force: true })
      throw error
    } finally {
      await handle.close()
      entry.isWritten = true
      this.#sweepSoon()
    }
    return file
  }

  async #create(file: string, room: Promise<void>): Promise<fs.FileHandle> {
    await room
    await fs.mkdir(this.#dir, { recursive: true, mode: 0o700 })
    return fs.open(file, 'wx')
  }

  #sweepSoon(): void {
    this.#timer ??= setTimeout(async () => {
      await this.#sweep()
      this.#timer = undefined
      if (this.#files.size > 0) this.#sweepSoon()
    }, SWEEP_MS).unref()
  }

  /** Gives back the space of the files that were taken, and removes those that were abandoned. */
  async #sweep(): Promise<void> {
    for (const [file, { isWritten }] of [...this.#files]) {
      if (!isWritten) continue
      try {
        if (Math.abs(Date.now() - (await fs.lstat(file)).mtimeMs) < ABANDONED_MS) continue
        await fs.unlink(file)
      } catch (error) {
        if (systemCode(error) !== 'ENOENT') continue
      }
      this.#release(file)
    }
  }

  #release(file: string): void {
    const entry = this.#files.get(file)
    this.#files.delete(file)
    this.#bytes -= entry?.bytes ?? 0
    entry?.hold.release()
  }
}
