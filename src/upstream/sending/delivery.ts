import { pacedRuns } from '../../concurrency/pacing.js'
import { inParallel } from '../../concurrency/semaphore.js'
import type { Work } from '../../concurrency/sharing/work.js'
import { SingleFlight } from '../../concurrency/single-flight.js'
import { mayBeResult } from '../../content/action-result.js'
import { type Digest, isEmptyHash, isHash } from '../../content/digest.js'
import { type EntryKey, packKey } from '../../store/key.js'
import type { EntryInfo } from '../../store/store.js'
import type { Item } from './send-queue.js'
import type { Outgoing } from '../link/upstream-store.js'
import { BATCH_BLOBS } from '../wire/headers.js'
import type { Cache } from '../../cache/cache.js'
import { type Caller, keyFor } from '../../cache/caller.js'
import { isComplete } from '../../cache/completeness.js'
import type { Download } from '../../cache/download.js'
import { OWN_WORK } from '../../cache/memory-budget.js'
import type { Contents } from '../fetching/contents.js'
import { isFetched, unmarked } from '../marks.js'
import type { DropReason, UpstreamParts } from '../parts.js'

/** Below this, sending content takes no longer than asking about it. */
const SMALL_BYTES = 64 * 1024
const LANES = 16

export type Outcome = 'sent' | Extract<DropReason, 'gone' | 'incomplete' | 'unsupported'>

/** Sends one entry of the queue. It throws for the failures of either side. */
export class Delivery {
  readonly #blobFlights = new SingleFlight<boolean>()

  constructor(
    private readonly parts: UpstreamParts,
    private readonly contents: Contents,
    private readonly cache: Pick<Cache, 'blobs' | 'results' | 'resultTasks' | 'memory'>,
    private readonly onLargeValue: (key: EntryKey, info: EntryInfo) => Promise<void>,
  ) {}

  send(item: Item): Promise<Outcome> {
    return this.cache.memory.run(OWN_WORK, (work) => this.#send(item, work))
  }

  async #send(item: Item, work: Work): Promise<Outcome> {
    const { key, fallbacks, queuedMs } = item
    const { upstream, store } = this.parts
    if (!upstream.carries(key)) return 'unsupported'
    const { namespace } = key
    const caller: Caller = {
      protocol: 'http',
      namespace,
      fallbacks,
      name: '',
      counts: 'never',
      work,
    }
    const [info] = await store.stat([key])
    if (key.kind === 'cas') {
      if (!(info && info.logicalBytes <= SMALL_BYTES) && (await upstream.head(key))) return 'sent'
      return (await this.#sendBlob(caller, key.name)) ? 'sent' : 'gone'
    }
    // What came from there in place of ours must not go back: it may have been purged since.
    if (!info || (isFetched(info) && info.writtenMs > queuedMs)) return 'gone'
    return key.kind === 'ac' ? this.#sendResult(caller, key) : this.#sendValue(key)
  }

  async #sendValue(key: EntryKey): Promise<Outcome> {
    const { upstream } = this.parts
    let info: EntryInfo | undefined
    await upstream.put(key, async () => {
      const download = await this.contents.download(key, upstream.takesZstd)
      info = download?.info
      return outgoing(download)
    })
    if (info && info.logicalBytes > SMALL_BYTES) await this.onLargeValue(key, info)
    return info ? 'sent' : 'gone'
  }

  async #sendResult(caller: Caller, key: EntryKey): Promise<Outcome> {
    const { blobs, results, resultTasks } = this.cache
    const { value } = (await results.stored(caller, key)) ?? {}
    if (!value) return 'gone'
    const needs = mayBeResult(value) ? await resultTasks.run('summarize', value) : undefined
    const missing = (_: Caller, digests: readonly Digest[]) => this.#supply(caller, digests)
    const hold = async (_: Caller, digest: Digest, maxBytes: number) =>
      (await missing(caller, [digest])).length > 0
        ? undefined
        : blobs.hold(caller, digest, maxBytes)
    if (needs && !(await isComplete({ missing, hold }, caller, needs, () => {})))
      return 'incomplete'
    const bytes = { logicalBytes: value.length, bodyBytes: value.length, body: value }
    await this.parts.upstream.put(key, async () => ({
      ...bytes,
      encoding: 'identity',
      attributes: {},
    }))
    return 'sent'
  }

  /** Sends those that the upstream lacks, and resolves to those that we lack too. */
  async #supply(caller: Caller, digests: readonly Digest[]): Promise<Digest[]> {
    const lost = digests.filter(({ hash }) => !isHash(hash))
    const named = digests.filter(({ hash }) => isHash(hash) && !isEmptyHash(hash))
    for await (const run of pacedRuns(named, BATCH_BLOBS)) {
      const hashes = run.map(({ hash }) => hash)
      const sizes = await this.parts.upstream.blobSizes(caller.namespace, hashes, true)
      const lacked = run.filter(({ sizeBytes }, at) => sizes[at] !== sizeBytes)
      lost.push(...(await this.cache.blobs.missing(caller, lacked)))
      if (lost.length > 0) break
      const sent = await inParallel(lacked, LANES, ({ hash }) => this.#sendBlob(caller, hash))
      lost.push(...lacked.filter((_, at) => !sent[at]))
    }
    return lost
  }

  /** Into the caller's own namespace, from wherever the caller may read it. */
  #sendBlob(caller: Caller, hash: string): Promise<boolean> {
    const { upstream } = this.parts
    const key = keyFor(caller, 'cas', hash)
    const open = async () =>
      outgoing(await this.cache.blobs.get(caller, hash, { acceptsZstd: upstream.takesZstd }))
    return this.#blobFlights.run(packKey(key), () => upstream.put(key, open))
  }
}

function outgoing(download: Download | undefined): Outgoing | undefined {
  if (!download) return undefined
  const { info, encoding, bodyBytes, body } = download
  return { logicalBytes: info.logicalBytes, attributes: unmarked(info), encoding, bodyBytes, body }
}
