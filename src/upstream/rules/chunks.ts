import type { Blobs } from '../../cache/blobs.js'
import { type Caller, keyFor } from '../../cache/caller.js'
import { type Chunks, missingChunk, type Splice } from '../../cache/chunks/chunks.js'
import { checkedChunks, distinct } from '../../cache/chunks/limits.js'
import { findFirst } from '../../cache/fallbacks.js'
import type { Rules } from '../../cache/rules.js'
import { inParallel } from '../../concurrency/semaphore.js'
import type { ChunkList } from '../../store/chunk-list.js'
import type { Through } from './through.js'

const LANES = 8

/** A list is verified here before it is given out or stored, so its chunks come here first. */
export class ThroughChunks implements Chunks {
  constructor(
    private readonly here: Pick<Rules, 'blobs' | 'chunks'>,
    private readonly blobs: Blobs,
    private readonly through: Through,
  ) {}

  async split(caller: Caller, hash: string, patienceMs: number): Promise<ChunkList | undefined> {
    const { calls, freshness } = this.through
    const { blobs, chunks } = this.here
    await freshness.assure()
    const list = await chunks.split(caller, hash, patienceMs)
    if (list || (await blobs.describe(caller, [hash]))[0]) return list
    await findFirst(caller, 'cas', hash, async (key) =>
      (await calls.copySpliced(key, patienceMs)) ? true : undefined,
    )
    return chunks.split(caller, hash, patienceMs)
  }

  async splice(caller: Caller, splice: Splice): Promise<void> {
    const { calls, context, freshness } = this.through
    const { blob } = splice
    const chunks = checkedChunks(blob, splice.chunks, context.blobLimit(caller.namespace))
    await freshness.assure()
    // A client does not upload a chunk that only the upstream has.
    const absent = await this.here.blobs.missing(caller, distinct(chunks))
    const [lost] = await this.blobs.missing(caller, absent)
    if (lost) throw missingChunk(lost)
    await inParallel(absent, LANES, ({ hash }) => {
      if (caller.work.interruption) throw caller.work.interruption
      return findFirst(caller, 'cas', hash, async (key) => (await calls.copy(key)) || undefined)
    })
    await this.through.write(caller, keyFor(caller, 'cas', blob.hash), async (marking) => {
      await this.here.chunks.splice(marking, splice)
      return chunks.length > 1
    })
  }
}
