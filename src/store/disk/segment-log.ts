import fs from 'node:fs'
import { systemCode } from '../../errors.js'
import { DEAD, STATE_AT } from '../record.js'
import type { Place } from './index-entry.js'
import { type Layout, syncPath } from './layout.js'

interface Head {
  id: number
  fd: number
  bytes: number
}

const DEAD_STATE = Buffer.from([DEAD])

/** Writes segment files. Each start begins a new one, so nothing ever follows a torn record. */
export class SegmentLog {
  #head: Head | undefined
  readonly #unsynced = new Set<number>()

  constructor(
    private readonly layout: Layout,
    private nextId: number,
  ) {}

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
    } catch (error) {
      this.#undoAppend(head)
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
      const fd = this.#openExisting(file)
      if (fd === undefined) continue
      try {
        const { size } = fs.fstatSync(fd)
        this.#unsynced.add(file)
        for (const place of places) {
          const at = place.offset + STATE_AT
          if (place.file === file && at < size) fs.writeSync(fd, DEAD_STATE, 0, 1, at)
        }
      } finally {
        fs.closeSync(fd)
      }
    }
  }

  syncMarks(files: Iterable<number> = this.#unsynced): void {
    for (const file of files) {
      if (this.#unsynced.delete(file)) syncPath(this.layout.segment(file))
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
    syncPath(this.layout.segmentsDir)
    return { id, fd, bytes: 0 }
  }

  #undoAppend(head: Head): void {
    try {
      fs.ftruncateSync(head.fd, head.bytes)
    } catch {
      this.seal()
    }
  }

  #openExisting(id: number): number | undefined {
    try {
      return fs.openSync(this.layout.segment(id), 'r+')
    } catch (error) {
      if (systemCode(error) === 'ENOENT') return undefined
      throw error
    }
  }
}
