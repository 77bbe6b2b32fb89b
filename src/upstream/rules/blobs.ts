import type { Blobs } from '../../cache/blobs.js'
import { type Caller, keyFor } from '../../cache/caller.js'
import { findFirst, statFirst } from '../../cache/fallbacks.js'
import type { HeldEntry } from '../../cache/held-entries.js'
import { pacedRuns } from '../../concurrency/pacing.js'
import { type Digest, type DigestFunction, isEmptyHash, isHash } from '../../content/digest.js'
import type { DigestList } from '../../content/digest-list.js'
import { BATCH_BLOBS } from '../wire/batches.js'
import { ThroughEntries } from './entries.js'

/** A blob that only the upstream has counts as present. */
export class ThroughBlobs extends ThroughEntries<DigestFunction, Blobs> implements Blobs {
  maxBytesIn(namespace: string): number {
    return this.here.maxBytesIn(namespace)
  }

  async missing<Item extends Digest>(caller: Caller, digests: readonly Item[]): Promise<Item[]> {
    await this.through.freshness.assure()
    return this.#missingThere(caller, await this.here.missing(caller, digests))
  }

  async areMissing(caller: Caller, digests: DigestList): Promise<boolean[]> {
    await this.through.freshness.assure()
    const areMissing = await this.here.areMissing(caller, digests)
    const asked = areMissing.flatMap((isMissing, at) =>
      isMissing ? { ...digests.at(at), at } : [],
    )
    areMissing.fill(false)
    for (const { at } of await this.#missingThere(caller, asked)) areMissing[at] = true
    return areMissing
  }

  async hold(caller: Caller, digest: Digest, maxBytes: number): Promise<HeldEntry | undefined> {
    const { calls, freshness } = this.through
    await freshness.assure()
    const hold = () => this.here.hold(caller, digest, maxBytes)
    const held = await hold()
    if (held || digest.sizeBytes > maxBytes || !isHash(digest.hash)) return held
    return findFirst(caller, 'cas', digest.hash, async (key) =>
      (await calls.copy(key)) ? hold() : undefined,
    )
  }

  async isStored(caller: Caller, digest: Digest): Promise<boolean> {
    let isStored = await this.here.isStored(caller, digest)
    if (!isStored || isEmptyHash(digest.hash)) return isStored
    await this.through.write(caller, keyFor(caller, 'cas', digest.hash), async (marking) => {
      isStored = await this.here.isStored(marking, digest)
      return isStored
    })
    return isStored
  }

  async #missingThere<Item extends Digest>(caller: Caller, digests: Item[]): Promise<Item[]> {
    const there = new Set<Item>()
    for await (const run of pacedRuns(digests, BATCH_BLOBS)) {
      const asked = run.filter(({ hash }) => isHash(hash))
      const hashes = asked.map(({ hash }) => hash)
      const infos = await statFirst(this.through.calls, caller, 'cas', hashes)
      for (const [at, one] of asked.entries())
        if (infos[at]?.logicalBytes === one.sizeBytes) there.add(one)
    }
    return there.size === 0 ? digests : digests.filter((digest) => !there.has(digest))
  }
}
