import { isDeepStrictEqual } from 'node:util'
import { LRUCache } from 'lru-cache'
import { within } from '../../concurrency/patience.js'
import { SingleFlight } from '../../concurrency/single-flight.js'
import { createBlake3 } from '../../content/blake3.js'
import { recycle } from '../../runtime/buffers.js'
import { type EntryKey, packKey } from '../../store/key.js'
import type { EntryInfo } from '../../store/store.js'
import type { Content } from './arrival.js'
import type { Contents } from './contents.js'
import { fetchedVersion, isFetched, unmarked } from '../marks.js'
import type { UpstreamParts } from '../parts.js'

/** The entry is at hand, so a client should not wait long to hear that it may have it. */
const PATIENCE_MS = 2000
/** How long an entry is served when the upstream could not say. */
const UNDECIDED_MS = 1000
/** How long another replica may be taken to have a write in its queue. */
const OTHERS_QUEUES_MS = 24 * 3_600_000
const REMEMBERED_VERSIONS = 50_000

type Verdict = 'same' | 'outdated' | 'undecided'

/** Asks whether the upstream still has a result or value, and removes it here if not. */
export class Rechecker {
  readonly #flights = new SingleFlight<Verdict>()
  /** The upstream's versions of entries that do not have theirs in their mark. */
  readonly #versions = new LRUCache<string, string>({ max: REMEMBERED_VERSIONS })

  constructor(
    private readonly parts: UpstreamParts,
    private readonly contents: Contents,
    private readonly isUnsent: (key: EntryKey) => boolean,
  ) {}

  async recheck(key: EntryKey, info: EntryInfo): Promise<number | undefined> {
    const { maxAgeMs } = this.parts
    const deciding = this.#flights.run(idOf(key, info), () => this.#decide(key, info))
    const verdict = await within(PATIENCE_MS, deciding, () => 'undecided')
    if (verdict === 'undecided') return Math.min(UNDECIDED_MS, maxAgeMs)
    return verdict === 'same' ? maxAgeMs : undefined
  }

  /** For a large value that has just been sent, so that comparing it takes no download. */
  async learnVersion(key: EntryKey, info: EntryInfo): Promise<void> {
    const there = await this.parts.upstream.head(key).catch(() => undefined)
    if (there?.logicalBytes === info.logicalBytes)
      this.#versions.set(idOf(key, info), there.version)
  }

  async #decide(key: EntryKey, info: EntryInfo): Promise<Verdict> {
    const { store, isShared } = this.parts
    if (this.isUnsent(key)) return 'undecided'
    const verdict = await this.#compare(key, info).catch(() => 'undecided' as const)
    if (verdict !== 'outdated') return verdict
    // A client may have written the same again meanwhile, which leaves the entry as it was.
    if (this.isUnsent(key)) return 'undecided'
    const mayBeQueued =
      isShared && !isFetched(info) && Date.now() - info.writtenMs < OTHERS_QUEUES_MS
    // One that cannot be removed is a miss all the same.
    if (!mayBeQueued) await store.purge([{ key, info }]).catch(() => {})
    return verdict
  }

  async #compare(key: EntryKey, info: EntryInfo): Promise<Verdict> {
    const { upstream, blobLimit } = this.parts
    await upstream.health.checkUsable()
    if (!upstream.carries(key)) return 'undecided'
    const known = this.#versions.get(idOf(key, info)) ?? fetchedVersion(info)
    if (known) return (await upstream.head(key))?.version === known ? 'same' : 'outdated'

    const offer = await upstream.get(key)
    if (!offer) return 'outdated'
    const { logicalBytes = info.logicalBytes, attributes, version } = offer
    if (logicalBytes !== info.logicalBytes || !isDeepStrictEqual(attributes, unmarked(info))) {
      offer.close()
      return 'outdated'
    }
    const theirs = await hashOf(await this.contents.passing(key, offer, blobLimit(key.namespace)))
    if (theirs !== (await hashOf(await this.contents.here(key)))) return 'outdated'
    this.#versions.set(idOf(key, info), version)
    return 'same'
  }
}

function idOf(key: EntryKey, { writtenMs }: EntryInfo): string {
  return `${writtenMs} ${packKey(key)}`
}

async function hashOf(content: Content | undefined): Promise<string | undefined> {
  if (!content) return undefined
  const hasher = createBlake3()
  let hash: string
  try {
    for await (const piece of content.pieces) {
      hasher.update(piece)
      recycle(piece)
    }
  } finally {
    hash = hasher.finish()
    content.close()
  }
  return hash
}
