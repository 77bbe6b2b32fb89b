import fs from 'node:fs'
import { ifThere, orUndefined, systemCode } from '../../../errors.js'
import { syncPath } from '../../../system/atomic-file.js'
import { statIfThere } from '../../../system/if-there.js'
import { DEAD, STATE_AT } from '../../record.js'
import { folderChanged } from '../disk-error.js'
import type { Place } from '../format/index-entry.js'
import { inodeOf, type Layout } from '../format/layout.js'

interface Head {
  id: number
  fd: number
  inode: string | undefined
  bytes: number
}

const DEAD_STATE = Buffer.from([DEAD])

function writeMark(fd: number, at: number): void {
  try {
    fs.writeSync(fd, DEAD_STATE, 0, 1, at)
  } catch (error) {
    // A sector that cannot be read takes no mark, and a rebuild will find no record in it.
    if (systemCode(error) !== 'EIO' || isReadable(fd, at)) throw error
  }
}

function isReadable(fd: number, at: number): boolean {
  return orUndefined(() => fs.readSync(fd, Buffer.alloc(1), 0, 1, at) === 1) ?? false
}

/** Writes segment files. Each start begins a new one, so nothing ever follows a torn record. */
export class SegmentLog {
  #head: Head | undefined
  readonly #unsynced = new Set<number>()

  constructor(
    private readonly layout: Layout,
    private nextId: number,
    /** Is told of each record that a failed append may have left behind. */
    private readonly onStray: (place: Place) => void,
  ) {}

  /** False once the current segment has been unlinked, moved or cut. It still takes writes then. */
  get isHeadInPlace(): boolean {
    const head = this.#head
    if (!head) return true
    const stats = statIfThere(this.layout.segment(head.id))
    return inodeOf(stats) === head.inode && (stats?.size ?? 0) >= head.bytes
  }

  /** How much more the current segment takes, if segments hold `segmentBytes`. */
  roomBytes(segmentBytes: number): number {
    return segmentBytes - (this.#head?.bytes ?? 0)
  }

  /** Writes records one after the other with a single sync, and returns the place of the first. */
  append(records: Buffer[]): Place {
    this.#head ??= this.#create()
    const head = this.#head
    const place = { file: head.id, offset: head.bytes }
    const bytes = records.reduce((sum, record) => sum + record.length, 0)
    try {
      let written = fs.writevSync(head.fd, records, head.bytes)
      // A short write hides its cause, which the attempt to write the rest brings out.
      const joined = written < bytes ? Buffer.concat(records) : undefined
      while (joined && written < bytes) {
        written += fs.writeSync(head.fd, joined, written, bytes - written, head.bytes + written)
      }
      fs.fdatasyncSync(head.fd)
      if (!this.isHeadInPlace) throw folderChanged()
    } catch (error) {
      this.#undoAppend(head, records)
      throw error
    }
    head.bytes += bytes
    return place
  }

  /** Ends the current segment, or only segment `id` if that is the current one. */
  seal(id = this.#head?.id): void {
    if (!this.#head || this.#head.id !== id) return
    fs.closeSync(this.#head.fd)
    this.#head = undefined
  }

  /** Keeps records out of a rebuilt index. It is durable after `syncMarks`. */
  markDead(places: readonly Place[]): void {
    for (const file of new Set(places.map((place) => place.file))) {
      const fd = ifThere(() => fs.openSync(this.layout.segment(file), 'r+'))
      if (fd === undefined) continue
      try {
        const { size } = fs.fstatSync(fd)
        this.#unsynced.add(file)
        for (const place of places) {
          const at = place.offset + STATE_AT
          if (place.file === file && at < size) writeMark(fd, at)
        }
      } finally {
        fs.closeSync(fd)
      }
    }
  }

  syncMarks(): void {
    for (const file of this.#unsynced) {
      ifThere(() => syncPath(this.layout.segment(file)))
      this.#unsynced.delete(file)
    }
  }

  remove(id: number): void {
    this.seal(id)
    this.#unsynced.delete(id)
    fs.rmSync(this.layout.segment(id), { force: true })
    // Its records may be unmarked, so they must not come back after a power loss.
    syncPath(this.layout.segmentsDir)
  }

  #create(): Head {
    const id = this.nextId
    const fd = fs.openSync(this.layout.segment(id), 'wx')
    this.nextId++
    try {
      syncPath(this.layout.segmentsDir)
      return { id, fd, inode: inodeOf(fs.fstatSync(fd)), bytes: 0 }
    } catch (error) {
      fs.closeSync(fd)
      fs.rmSync(this.layout.segment(id), { force: true })
      throw error
    }
  }

  #undoAppend(head: Head, records: Buffer[]): void {
    try {
      fs.ftruncateSync(head.fd, head.bytes)
    } catch {
      let offset = head.bytes
      for (const record of records) {
        this.onStray({ file: head.id, offset })
        offset += record.length
      }
      this.seal()
    }
  }
}
