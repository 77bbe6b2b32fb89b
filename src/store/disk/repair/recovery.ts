import fs from 'node:fs'
import { statIfThere } from '../../../system/if-there.js'
import { TICK_MS } from '../../eviction/use-clock.js'
import type { RecordHeader } from '../../record.js'
import { OWN_FILE } from '../format/index-entry.js'
import { idsIn } from '../format/layout.js'
import { scanSegment } from '../format/segment-scan.js'
import type { RecordStore } from '../writer/record-store.js'

/**
 * Indexes the records written since the index was last committed: a few after a crash, and all of
 * them when the index is new. Returns the number of blob files that were unreadable and removed.
 */
export function indexNewRecords(
  recordStore: RecordStore,
  onBytes: (bytes: number) => void = () => {},
): number {
  const { layout, pendingIndex, blobs } = recordStore
  recordStore.tombstones.trySettle()
  const { nextSegment, nextOffset, nextBlob } = pendingIndex.totals
  // These records came after every committed use, whatever the system's clock said.
  const earliestMs = pendingIndex.newestUseMs
  const lastUseOf = ({ key, writtenMs }: RecordHeader): number => {
    const known = pendingIndex.get(key)
    // A record that compaction has moved keeps its last use.
    const isMoved = known?.writtenMs === writtenMs
    return Math.max(writtenMs, known?.lastUsedMs ?? 0, isMoved ? 0 : earliestMs)
  }
  for (const file of idsIn(layout.segmentsDir, '.seg')) {
    if (file < nextSegment && pendingIndex.segments.has(file)) continue
    const bytes = fs.statSync(layout.segment(file)).size
    // A segment that has shrunk keeps its recorded length, by which dropLostRecords finds it.
    if (bytes > (pendingIndex.segments.get(file)?.bytes ?? -1))
      pendingIndex.setSegmentBytes(file, bytes)
    if (file < nextSegment) continue
    const fromOffset = file === nextSegment ? nextOffset : 0
    const records = scanSegment(layout.segment(file), recordStore.salt, fromOffset)
    for (const { header, offset } of records) {
      if (header.isLive) recordStore.index(header, { file, offset }, lastUseOf(header))
      onBytes(header.recordBytes)
    }
  }

  let unreadable = 0
  let usedMs = 0
  for (const file of blobs.ids(nextBlob)) {
    const header = blobs.header(file)
    if (header) {
      // Their numbers give their order, even where the clock was set back between two.
      usedMs = Math.max(lastUseOf(header), usedMs + TICK_MS)
      recordStore.index(header, { file, offset: OWN_FILE }, usedMs)
      onBytes(header.recordBytes)
    } else {
      blobs.remove([file])
      unreadable++
    }
  }
  recordStore.tombstones.trySettle()
  recordStore.tryCommit()
  return unreadable
}

/** Removes the entries of segments that were deleted or cut short. Returns their number. */
export function dropLostRecords(recordStore: RecordStore): number {
  const { layout, pendingIndex } = recordStore
  const shrunk = new Map<number, number | undefined>()
  for (const [id, { bytes }] of pendingIndex.segments) {
    const actual = fs.statSync(layout.segment(id), { throwIfNoEntry: false })?.size
    if (actual === undefined || actual < bytes) shrunk.set(id, actual)
  }

  const anyLive = [...shrunk.keys()].some((id) => pendingIndex.segments.get(id)?.liveBytes)
  const lost = anyLive
    ? recordStore.removeWhere(({ file, offset, recordBytes }) => {
        if (offset === OWN_FILE || !shrunk.has(file)) return false
        return offset + recordBytes > (shrunk.get(file) ?? 0)
      })
    : 0
  for (const [id, bytes] of shrunk) {
    if (bytes === undefined) pendingIndex.forgetSegment(id)
    else pendingIndex.setSegmentBytes(id, bytes)
  }
  return lost
}

/** Removes the entries whose blob file was deleted, by a walk. Returns their number. */
export function dropLostBlobs(recordStore: RecordStore): number {
  const { layout, blobs } = recordStore
  const lost = recordStore.removeWhere(
    ({ file, offset }) => offset === OWN_FILE && !statIfThere(layout.blob(file)),
  )
  blobs.dropEmptyShards()
  return lost
}
