import { OWN_WORK } from '../cache/memory-budget.js'
import type { Attributes } from '../cache/provenance.js'
import { FRAME_BYTES } from '../content/frame.js'
import { isSameWrite, type Listed, storeBytesFor } from '../store/entries.js'
import { describeKey } from '../store/key.js'
import { infoOf } from '../store/record.js'
import type { Mark } from './marks.js'
import type { UpstreamParts } from './parts.js'

/**
 * Stores an entry again with another mark, or with none, unless it has gone or been replaced. No
 * store can change an entry in place. Resolves to false if that fails, and the entry is as it was.
 */
export async function remark(
  { store, marks, memory, reports }: UpstreamParts,
  { key, info }: Listed,
  mark: Mark | undefined,
  more?: Attributes,
): Promise<boolean> {
  const { writer, logicalBytes } = info
  const attributes = marks.changed(info, mark, more)
  try {
    await memory.run(OWN_WORK, async (work) => {
      await work.take(Math.min(logicalBytes, FRAME_BYTES) + storeBytesFor(store, logicalBytes))
      const entry = await store.read(key, 'zstd')
      try {
        if (!entry || (key.kind !== 'cas' && !isSameWrite(entry.info, info))) return
        await store.writeFrames(key, entry.frames(0), {
          writer,
          attributes,
          replacing: infoOf(info),
        })
      } finally {
        entry?.close()
      }
    })
    return true
  } catch (error) {
    reports.warn(`cannot mark ${describeKey(key)}`, error)
    return false
  }
}
