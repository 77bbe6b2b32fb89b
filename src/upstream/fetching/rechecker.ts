import { isDeepStrictEqual } from 'node:util'
import { attributesOf, clientAttributes } from '../../cache/provenance.js'
import { within } from '../../concurrency/patience.js'
import { SingleFlight } from '../../concurrency/single-flight.js'
import type { EntryInfo } from '../../store/entries.js'
import { type EntryKey, packKey } from '../../store/key.js'
import { isRefusal } from '../link/failure.js'
import { isFormat1, versionThere } from '../marks.js'
import { PATIENCE_MS, UNDECIDED_MS, type UpstreamParts } from '../parts.js'
import { remark } from '../remark.js'
import type { Sender } from '../sending/sender.js'
import { type Contents, hashOfContent } from './contents.js'

/** How long another replica may be taken to have a write in its queue. */
const OTHERS_QUEUES_MS = 24 * 3_600_000

type Verdict = 'same' | 'outdated' | 'undecided'

/** Asks whether the upstream still has a result or value that it gave or took, and removes it here if not. */
export class Rechecker {
  readonly #flights = new SingleFlight<Verdict>()

  constructor(
    private readonly parts: UpstreamParts,
    private readonly contents: Contents,
    private readonly sender: Sender,
  ) {}

  async recheck(key: EntryKey, info: EntryInfo): Promise<number | undefined> {
    const { maxAgeMs } = this.parts
    const id = `${info.writtenMs} ${packKey(key)}`
    const deciding = this.#flights.run(id, () => this.#decide(key, info))
    const verdict = await within(PATIENCE_MS, deciding, () => 'undecided')
    if (verdict === 'undecided') return Math.min(UNDECIDED_MS, maxAgeMs)
    return verdict === 'same' ? maxAgeMs : undefined
  }

  async #decide(key: EntryKey, info: EntryInfo): Promise<Verdict> {
    const { store, marks, queue, isShared } = this.parts
    const mark = marks.of(key, info)
    if (mark !== 'fetched' && queue.has(key)) return 'undecided'
    if (mark === 'due' && this.sender.adopt(key, info)) return 'same'
    const isCopy = mark === 'fetched'
    const verdict = await this.#compare(key, info, isCopy).catch((error) =>
      isCopy && isRefusal(error) ? 'outdated' : 'undecided',
    )
    if (verdict !== 'outdated') return verdict
    const mayBeQueued =
      isShared && !isCopy && isFormat1(info) && Date.now() - info.writtenMs < OTHERS_QUEUES_MS
    // One that cannot be removed is a miss all the same.
    if (!mayBeQueued) await store.purge([{ key, info }]).catch(() => {})
    return verdict
  }

  async #compare(key: EntryKey, info: EntryInfo, isCopy: boolean): Promise<Verdict> {
    const { upstream, health, blobLimit, marks } = this.parts
    await health.checkUsable()
    if (!upstream.hasNamespace(key.namespace)) return isCopy ? 'outdated' : 'same'
    if (!upstream.carries(key)) return 'undecided'
    const known = upstream.isAria && versionThere(info)
    if (known) return (await upstream.head(key))?.version === known ? 'same' : 'outdated'

    const offer = await upstream.get(key)
    if (!offer) return 'outdated'
    const { logicalBytes = info.logicalBytes, attributes = {}, version } = offer
    if (
      logicalBytes !== info.logicalBytes ||
      !isDeepStrictEqual(attributes, clientAttributes(attributesOf(info)))
    ) {
      offer.close()
      return 'outdated'
    }
    const content = await this.contents.passing(key, offer, blobLimit(key.namespace))
    const theirs = await hashOfContent(content, 'blake3')
    if (theirs !== (await hashOfContent(await this.contents.here(key), 'blake3'))) return 'outdated'
    if (version) await remark(this.parts, { key, info }, marks.of(key, info), { version })
    return 'same'
  }
}
