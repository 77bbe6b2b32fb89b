import type { EvictionPolicy } from '../eviction/policy.js'

const KIB = 1024
const MIB = 1024 * KIB
/** The index copies pages on write: a leaf and a branch per change, kept for three commits. */
const INDEX_BYTES_PER_CHANGE = 24 * KIB
/** Folders and partly filled blocks that appear between two measurements. */
const ROUNDING_BYTES = 16 * KIB

export interface Bounds {
  /** `max_size`, or less when the volume has less to give. */
  capacityBytes: number
  /** The part of it that is set aside for readers' downloads. The sizes below are of the rest. */
  shareBytes: number
  /** Writes wait at this size. A store keeps the rest for index growth and for one compaction. */
  limitBytes: number
  highBytes: number
  lowBytes: number
}

/** How a store divides its capacity. Everything scales with it, from 1 MiB to many terabytes. */
export interface SpacePlan extends Bounds {
  segmentBytes: number
  /** A larger record gets a file of its own. */
  maxRecordBytes: number
  /** The most changes that one index commit holds. */
  commitEntries: number
}

function clamp(value: number, least: number, most: number): number {
  return Math.floor(Math.min(Math.max(value, least), most))
}

export function planSpace(capacityBytes: number, policy: EvictionPolicy): SpacePlan {
  const segmentBytes = clamp(capacityBytes / 64, 64 * KIB, 256 * MIB)
  const commitEntries = clamp(capacityBytes / (1.5 * MIB), 8, 2048)
  const headroom = segmentBytes + commitEntries * INDEX_BYTES_PER_CHANGE + ROUNDING_BYTES
  const shareBytes = Math.floor((policy.readerShareBytes ?? 0) * (capacityBytes / policy.maxBytes))
  const restBytes = capacityBytes - shareBytes
  const limitBytes = restBytes - headroom
  return {
    capacityBytes,
    shareBytes,
    segmentBytes,
    maxRecordBytes: segmentBytes / 4,
    commitEntries,
    limitBytes,
    highBytes: Math.min(restBytes * policy.highWatermark, limitBytes),
    lowBytes: Math.min(restBytes * policy.lowWatermark, limitBytes - restBytes / 50),
  }
}
