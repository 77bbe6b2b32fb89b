import fs from 'node:fs'
import { systemCode } from '../../../errors.js'
import { statIfThere } from '../../../system/if-there.js'
import type { Claim } from '../folder/folder.js'
import { isDenied } from '../folder/ownership.js'
import { formatStamp } from '../format/format-file.js'
import { idsIn } from '../format/layout.js'
import type { RecordStore } from './record-store.js'

export type Part = 'format.json' | 'lock/' | 'index/' | 'segments/' | 'blobs/' | 'incoming/'

/** Finds the parts of a store's folder that somebody else has removed or replaced. */
export class FolderWatch {
  /** By folder: its time of change when it was last found whole, and how often it was. */
  readonly #whole = new Map<string, { mtimeMs: number; looks: number }>()
  #shardsToVisit: number[] = []

  constructor(
    private readonly recordStore: RecordStore,
    private readonly claim: Claim,
  ) {}

  /** Quick enough to ask before each acknowledgement. No record can be read without that file. */
  get hasFormat(): boolean {
    return unlessFailing(() => formatStamp(this.recordStore.layout) === this.claim.formatStamp)
  }

  changedParts(): Part[] {
    const { layout, pendingIndex, log, blobs } = this.recordStore
    const checks: Record<Part, () => boolean> = {
      'format.json': () => this.hasFormat,
      'lock/': () => fs.existsSync(this.claim.lockFile),
      'index/': () => !pendingIndex.index.isDisplaced,
      'segments/': () =>
        log.isHeadInPlace && this.#holds(layout.segmentsDir, '.seg', pendingIndex.segments.keys()),
      'blobs/': () => this.#holds(layout.blobsDir, '', blobs.shards) && this.#hasBlobFiles(),
      'incoming/': () =>
        statIfThere(layout.incomingDir)?.isDirectory() === true && !isDenied(layout.incomingDir),
    }
    return (Object.keys(checks) as Part[]).filter((part) => !unlessFailing(checks[part]))
  }

  /** A clean-up by age empties the oldest shard first. The others are looked at in turn. */
  #hasBlobFiles(): boolean {
    const { blobs } = this.recordStore
    const [oldest] = blobs.shards
    if (this.#shardsToVisit.length === 0) this.#shardsToVisit = [...blobs.shards]
    return [oldest, this.#shardsToVisit.pop()].every(
      (shard) => shard === undefined || !blobs.shards.has(shard) || !blobs.isEmpty(shard),
    )
  }

  #holds(dir: string, suffix: string, ids: Iterable<number>): boolean {
    const stats = statIfThere(dir)
    if (!stats?.isDirectory() || isDenied(dir)) return false
    const known = this.#whole.get(dir)
    const looks = known?.mtimeMs === stats.mtimeMs ? known.looks : 0
    // The time is coarse, so a change soon after the first look need not have moved it.
    if (looks > 2) return true
    const present = new Set(idsIn(dir, suffix))
    if (![...ids].every((id) => present.has(id))) return false
    this.#whole.set(dir, { mtimeMs: stats.mtimeMs, looks: looks + 1 })
    return true
  }
}

/** A look that fails, as when no descriptor is free, says nothing about the folder. */
function unlessFailing(isInPlace: () => boolean): boolean {
  try {
    return isInPlace()
  } catch (error) {
    if (!systemCode(error)) throw error
    return true
  }
}
