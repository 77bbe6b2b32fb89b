import { BATCH_KEYS } from '../../cache/blobs.js'
import { statFirst } from '../../cache/fallbacks.js'
import { pacedRuns } from '../../concurrency/pacing.js'
import { Semaphore } from '../../concurrency/semaphore.js'
import type { Digest } from '../../content/digest.js'
import { FRAME_BYTES } from '../../content/frame.js'
import type { EntryKey } from '../../store/key.js'
import { LANES } from '../link/upstream-store.js'
import type { UpstreamParts } from '../parts.js'
import { BATCH_BYTES } from '../wire/batches.js'
import type { Fetcher } from './fetcher.js'

/** For one result. It is also held to a quarter of the store, so that it cannot empty that. */
const MAX_BYTES = 1024 * 1024 * 1024
const MAX_WAITING_BLOBS = 100_000
/** Batches and large blobs. Few, since they share the line with what clients are waiting for. */
const BULK_LANES = 8

/** Copies a result's blobs before they are asked for. What is over a bound comes when it is. */
export class Prefetcher {
  readonly #bulk = new Semaphore(BULK_LANES)
  readonly #small = new Semaphore(LANES.ofOneCall)
  readonly #running = new Set<Promise<void>>()
  #waitingBlobs = 0

  constructor(
    private readonly parts: UpstreamParts,
    private readonly fetcher: Fetcher,
  ) {}

  /** Resolves once the first copies are under way, so that the client's reads join them. */
  async start(namespaces: readonly string[], digests: readonly Digest[]): Promise<void> {
    const wanted = await this.#chosen(namespaces, digests)
    this.#waitingBlobs += wanted.length
    const run = this.#copy(namespaces, wanted)
      .catch((error) => this.parts.reports.warn('prefetching failed', error))
      .finally(() => {
        this.#waitingBlobs -= wanted.length
        this.#running.delete(run)
      })
    this.#running.add(run)
  }

  async idle(): Promise<void> {
    await Promise.all(this.#running)
  }

  async #chosen([namespace = '', ...fallbacks]: readonly string[], digests: readonly Digest[]) {
    const { store, blobLimit } = this.parts
    const absent = new Map<string, Digest>()
    for await (const run of pacedRuns(digests, BATCH_KEYS)) {
      const hashes = run.map(({ hash }) => hash)
      const infos = await statFirst(store, { namespace, fallbacks }, 'cas', hashes)
      for (const [at, digest] of run.entries()) if (!infos[at]) absent.set(digest.hash, digest)
    }
    let bytesLeft = Math.min(MAX_BYTES, blobLimit(namespace).bytes, store.maxEntryBytes / 4)
    const all = [...absent.values()].filter(({ sizeBytes }) => sizeBytes > 0)
    const smallest = all
      .toSorted((a, b) => a.sizeBytes - b.sizeBytes)
      .slice(0, Math.max(0, MAX_WAITING_BLOBS - this.#waitingBlobs))
      .filter(({ sizeBytes }) => {
        bytesLeft -= sizeBytes
        return bytesLeft >= 0
      })
    const chosen = new Set(smallest)
    return all.filter((digest) => chosen.has(digest))
  }

  async #copy(namespaces: readonly string[], digests: readonly Digest[]): Promise<void> {
    let left = digests
    for (const namespace of namespaces) {
      const groups = this.parts.upstream.isAria ? batchesOf(left) : left.map((one) => [one])
      const copied = (
        await Promise.all(groups.map((one) => this.#copyGroup(namespace, one)))
      ).flat()
      left = groups.flat().filter((_, at) => !copied[at])
    }
  }

  #copyGroup(namespace: string, group: Digest[]): Promise<boolean[]> {
    const { fetcher } = this
    const [first, second] = group as [Digest, Digest?]
    if (second) return this.#bulk.run(() => fetcher.copyBatch(namespace, group))
    const key: EntryKey = { kind: 'cas', namespace, name: first.hash }
    const lanes = first.sizeBytes > FRAME_BYTES ? this.#bulk : this.#small
    return lanes.run(async () => [await fetcher.copyAtLeisure(key)])
  }
}

/** Each large blob is alone, and comes after the batches of small ones. */
function batchesOf(digests: readonly Digest[]): Digest[][] {
  const batches: Digest[][] = []
  let bytes = Infinity
  for (const digest of digests.filter(({ sizeBytes }) => sizeBytes <= FRAME_BYTES)) {
    const last = batches.at(-1)
    bytes += digest.sizeBytes
    if (last && last.length < BATCH_KEYS && bytes <= BATCH_BYTES) {
      last.push(digest)
    } else {
      batches.push([digest])
      bytes = digest.sizeBytes
    }
  }
  const large = digests.filter(({ sizeBytes }) => sizeBytes > FRAME_BYTES)
  return [...batches, ...large.map((digest) => [digest])]
}
