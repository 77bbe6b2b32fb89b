import type { Totals } from '../format/index-db.js'
import { OWN_FILE, type Place } from '../format/index-entry.js'
import type { BlobFiles } from './blob-files.js'
import type { SegmentLog } from './segment-log.js'

/**
 * Records that the index has let go of, until they are marked dead or their file is deleted. A
 * rebuild would bring them back, so no change is acknowledged before `finish` has succeeded. The
 * list is committed with the index, and so outlasts a crash.
 */
export class Tombstones {
  readonly #due: [file: number, offset: number][]

  constructor(
    totals: Totals,
    private readonly log: SegmentLog,
    private readonly blobs: BlobFiles,
  ) {
    totals.retiring ??= []
    this.#due = totals.retiring
  }

  add({ file, offset }: Place): void {
    this.#due.push([file, offset])
  }

  /** `durably` also covers earlier calls, which may have retired another record of the same key. */
  finish({ durably }: { durably: boolean }): void {
    const places = this.#due.map(([file, offset]) => ({ file, offset }))
    this.blobs.remove(places.filter(({ offset }) => offset === OWN_FILE).map(({ file }) => file))
    this.log.markDead(places.filter(({ offset }) => offset !== OWN_FILE))
    if (durably) this.log.syncMarks()
    this.#due.length = 0
  }

  /** Before a change is acknowledged. It costs nothing when none is due. */
  settle(): void {
    if (this.#due.length > 0) this.finish({ durably: true })
  }

  trySettle(): void {
    try {
      this.settle()
    } catch {
      // They stay due, and the next change reports the cause.
    }
  }
}
