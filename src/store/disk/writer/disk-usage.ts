import fs from 'node:fs'
import { statIfThere } from '../../../system/if-there.js'
import { occupiedBytes } from '../format/layout.js'
import type { RecordStore } from './record-store.js'

/** What is never handed out of a volume's space, as a share of what the store could have. */
const VOLUME_MARGIN = 0.02

/** Measures what a store occupies on disk, apart from uploads in flight. */
export class DiskUsage {
  /** What is left when every entry has gone. The index file never shrinks. */
  overheadBytes = 0

  constructor(private readonly recordStore: RecordStore) {
    this.measureOverhead()
  }

  get bytes(): number {
    const { pendingIndex, blobs } = this.recordStore
    let bytes = this.overheadBytes + pendingIndex.totals.blobFileBytes
    for (const segment of pendingIndex.segments.values()) bytes += occupiedBytes(segment.bytes)
    return bytes + blobs.shards.size * occupiedBytes(1)
  }

  /** Looks again at the index and the folders. */
  measureOverhead(): void {
    const { layout } = this.recordStore
    const files = [...layout.rootFiles, layout.indexFile, layout.indexLockFile]
    this.overheadBytes = [layout.root, layout.lockDir, ...layout.dataDirs, ...files]
      .map((file) => occupiedBytes(statIfThere(file)?.size ?? 0))
      .reduce((sum, bytes) => sum + bytes)
  }

  /** The most that the store could occupy on its volume, given uploads of `incomingBytes`. */
  reachableBytes(incomingBytes: number): number {
    const { bavail, bsize, blocks } = fs.statfsSync(this.recordStore.layout.root)
    if (blocks === 0) return Infinity // The filesystem does not say.
    return Math.floor((this.bytes + incomingBytes + bavail * bsize) * (1 - VOLUME_MARGIN))
  }
}
