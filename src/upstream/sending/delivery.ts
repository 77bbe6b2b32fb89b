import type { Cache } from '../../cache/cache.js'
import { type Caller, keyFor } from '../../cache/caller.js'
import { distinct } from '../../cache/chunks/limits.js'
import { isComplete } from '../../cache/completeness.js'
import { OWN_WORK } from '../../cache/memory-budget.js'
import { firstWrittenMs, provenance } from '../../cache/provenance.js'
import { pacedRuns } from '../../concurrency/pacing.js'
import { inParallel } from '../../concurrency/semaphore.js'
import type { Work } from '../../concurrency/sharing/work.js'
import { SingleFlight } from '../../concurrency/single-flight.js'
import { mayBeResult } from '../../content/action-result.js'
import { type Digest, isEmptyHash, isHash } from '../../content/digest.js'
import { abandon } from '../../content/pieces.js'
import { isSameWrite, type Listed } from '../../store/entries.js'
import { type EntryKey, packKey } from '../../store/key.js'
import { type Contents, hashOfContent } from '../fetching/contents.js'
import { headAll } from '../link/blob-batches.js'
import { DATE_ERROR_MS } from '../link/description.js'
import { isRefusal, isRejection, statusOf } from '../link/failure.js'
import { spliceThere } from '../link/splice.js'
import type { UpstreamParts } from '../parts.js'
import { remark } from '../remark.js'
import type { DropReason } from '../reports.js'
import { BATCH_BLOBS } from '../wire/batches.js'
import { originOf } from '../wire/headers.js'
import type { Item } from './send-queue.js'

/** Below this, sending content takes no longer than asking about it. */
const SMALL_BYTES = 64 * 1024
const LANES = 16
/** A result that goes on within this time counts as the latest. */
const PROMPT_MS = 2000

type Write = Pick<Item, 'key' | 'fallbacks' | 'writtenMs'>

/** The entry cannot be sent, for a reason other than a failure of either side. */
export class Undeliverable extends Error {
  constructor(readonly reason: DropReason) {
    super(reason)
  }
}

/** For a question that the upstream will not answer. The upload shows what the link may do. */
function leaveToUpload(error: unknown): undefined {
  if (!isRefusal(error) && !isRejection(error)) throw error
}

/** Takes one write to the upstream, into the namespace that it has here and no other. */
export class Delivery {
  readonly #blobFlights = new SingleFlight<boolean>()

  constructor(
    private readonly parts: UpstreamParts,
    private readonly contents: Contents,
    private readonly cache: Pick<Cache, 'blobs' | 'results' | 'resultTasks'>,
  ) {}

  /** Resolves to false if the entry has changed meanwhile. It throws if it cannot be sent. */
  send(item: Item, entry: Listed): Promise<boolean> {
    return this.parts.memory.run(OWN_WORK, async (work) => {
      const { key, info } = entry
      if (key.kind === 'ac') return this.#sendResult(item, entry, work)
      if (key.kind !== 'cas') return this.#put(entry)
      const isLarge = info.logicalBytes > SMALL_BYTES
      if (isLarge && (await this.parts.upstream.head(key).catch(leaveToUpload))) return true
      // A client may have uploaded it again since, which leaves a blob as it is.
      return this.#sendBlob(entry, item.writtenMs)
    })
  }

  async #sendResult(item: Item, entry: Listed, work: Work): Promise<boolean> {
    const { blobs, results, resultTasks } = this.cache
    const { namespace } = item.key
    const { fallbacks } = item
    const caller: Caller = {
      protocol: 'http',
      namespace,
      fallbacks,
      name: '',
      counts: 'never',
      work,
    }
    const { value, info } = (await results.stored(caller, entry.key)) ?? {}
    if (!value || !isSameWrite(info, entry.info)) return false
    const needs = mayBeResult(value) ? await resultTasks.run('summarize', value) : undefined
    const missing = (_: Caller, digests: readonly Digest[]) => this.#supply(item, digests)
    const hold = async (_: Caller, digest: Digest, maxBytes: number) =>
      (await missing(caller, [digest])).length > 0
        ? undefined
        : blobs.hold(caller, digest, maxBytes)
    if (needs && !(await isComplete({ missing, hold }, caller, needs, () => {})))
      throw new Undeliverable('incomplete')
    await this.#checkNoneIsNewer(item, entry)
    return this.#put(entry, {
      type: needs?.gist.format === 'json' ? 'application/json' : undefined,
    })
  }

  /** An aria-cache knows which of two writes is the later. Another would take any. */
  async #checkNoneIsNewer(item: Item, { key, info }: Listed): Promise<void> {
    const { upstream, health } = this.parts
    const promptSinceMs = Math.max(health.usableSinceMs, Date.now() - PROMPT_MS)
    if (upstream.isAria || (!item.hasFailed && item.writtenMs >= promptSinceMs)) return
    const there = await upstream.head(key).catch((error) => {
      throw isRejection(error) && health.isUsable ? new Undeliverable('conflict') : error
    })
    if (there && (there.writtenMs ?? Infinity) + DATE_ERROR_MS > firstWrittenMs(info))
      throw new Undeliverable('conflict')
  }

  /** Sends those that the upstream lacks, and resolves to those that we lack too. */
  async #supply(item: Write, digests: readonly Digest[]): Promise<Digest[]> {
    const lost = digests.filter(({ hash }) => !isHash(hash))
    const named = digests.filter(({ hash }) => isHash(hash) && !isEmptyHash(hash))
    const namespaces = [item.key.namespace, ...item.fallbacks]
    for await (const run of pacedRuns(named, BATCH_BLOBS)) {
      let lacked = run
      for (const namespace of namespaces) lacked = await this.#lackedThere(namespace, lacked)
      const held: Listed[] = []
      for (const namespace of namespaces) {
        const keys = lacked.map(({ hash }) => keyFor({ namespace }, 'cas', hash))
        const infos = await this.parts.store.stat(keys)
        lacked = lacked.filter(({ sizeBytes }, at) => {
          const info = infos[at]
          return info?.logicalBytes !== sizeBytes || !held.push({ key: keys[at] as EntryKey, info })
        })
      }
      if (lost.push(...lacked) > 0) break
      const sent = await inParallel(held, LANES, (blob) => this.#supplyOne(item, blob))
      if (sent.includes(false)) return [...digests]
    }
    return lost
  }

  async #lackedThere(namespace: string, digests: readonly Digest[]): Promise<readonly Digest[]> {
    if (digests.length === 0) return digests
    const keys = digests.map(({ hash }) => keyFor({ namespace }, 'cas', hash))
    const there = await headAll(this.parts.upstream, keys).catch(leaveToUpload)
    return digests.filter(({ sizeBytes }, at) => there?.[at]?.logicalBytes !== sizeBytes)
  }

  /** The result's writer was told that we have the blob, and so has as good as uploaded it. */
  async #supplyOne({ key, writtenMs }: Write, blob: Listed): Promise<boolean> {
    const { upstream, marks, store } = this.parts
    const isOursAlone = marks.of(blob.key, blob.info) === undefined
    // That writer may only read a fallback, and so cannot publish what is there.
    if (!upstream.carries(blob.key) || (isOursAlone && blob.key.namespace !== key.namespace))
      throw new Undeliverable('unsupported')
    try {
      if (!(await this.#sendBlob(blob, isOursAlone ? writtenMs : undefined))) return false
    } catch (error) {
      if (statusOf(error) !== 410) throw error
      if (!isOursAlone) await store.purge([blob])
      return false
    }
    if (isOursAlone) await remark(this.parts, blob, 'due', provenance(writtenMs, undefined))
    return true
  }

  #sendBlob(blob: Listed, writtenMs: number | undefined): Promise<boolean> {
    return this.#blobFlights.run(packKey(blob.key), async () => {
      if (await this.#sendList(blob, writtenMs).catch(leaveToUpload)) return true
      return this.#put(blob, { writtenMs }).catch(async (error) => {
        // That is bazel-remote's answer to a hash that it cannot verify, and it knows only SHA-256.
        if (statusOf(error) !== 500 || this.parts.upstream.isAria) throw error
        const hash = await hashOfContent(await this.contents.here(blob.key), 'sha256')
        throw hash && hash !== blob.key.name ? new Undeliverable('refused') : error
      })
    })
  }

  /** Sends a spliced blob as its list, with the chunks that are lacking there. False if it has to go whole. */
  async #sendList({ key, info }: Listed, writtenMs = firstWrittenMs(info)): Promise<boolean> {
    const { store, upstream } = this.parts
    const list = upstream.isAria ? await store.chunksOf(key, info) : undefined
    if (!list) return false
    const splice = () => spliceThere(upstream, key, list, { ...originOf(info), writtenMs })
    const isStored = await splice()
    if (isStored !== false) return isStored === true
    const lost = await this.#supply({ key, fallbacks: [], writtenMs }, distinct(list.slice()))
    return lost.length === 0 && (await splice()) === true
  }

  #put({ key, info }: Listed, more: { type?: string; writtenMs?: number } = {}): Promise<boolean> {
    const { upstream } = this.parts
    const origin = originOf(info)
    const { type = 'application/octet-stream', writtenMs = origin.writtenMs } = more
    return upstream.put(key, async () => {
      const download = await this.contents.download(key, upstream.isAria)
      if (!download) return undefined
      if (key.kind !== 'cas' && !isSameWrite(download.info, info))
        return void abandon(download.body)
      return { ...download, type, origin: { ...origin, writtenMs } }
    })
  }
}
