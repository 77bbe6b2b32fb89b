import type { Entries, Listed } from '../../store/entries.js'
import { KINDS, type Kind } from '../../store/key.js'
import { hasTwin, ownerOf, twinOf } from '../../store/reader-share.js'
import type { SplicedEntries } from '../chunks/spliced-entries.js'
import { firstWrittenMs, versionOf } from '../provenance.js'
import { type Removal, selects, storedName } from './removal.js'

/** Blobs are verified, so they cannot be poison. What can be goes first, however many blobs follow. */
const PURGE_ORDER: Kind[] = [...KINDS.filter((kind) => kind !== 'cas'), 'cas']
const MAX_EXAMPLES = 20

export interface PurgeOptions {
  isDryRun: boolean
  /** It was made elsewhere, perhaps long ago, so what was written since then stays. */
  isPassedOn: boolean
  mayPurge(namespace: string): boolean
  /** It is called between pages, and ends the walk by throwing. */
  checkGoingOn(): void
}

/** One walk over a store that deletes what meets a removal's conditions. */
export class Purge {
  readonly counts = { scanned: 0, matched: 0, deleted: 0, matchedBytes: 0 }
  readonly examples: Listed[] = []
  /** It hears of each page of matches before they go. */
  beforeDeleting: ((matches: readonly Listed[]) => Promise<void>) | undefined

  constructor(
    readonly removal: Removal,
    private readonly options: PurgeOptions,
  ) {}

  get isDryRun(): boolean {
    return this.options.isDryRun
  }

  async run(store: SplicedEntries): Promise<void> {
    const { mayPurge, checkGoingOn } = this.options
    for await (const page of pagesFor(store, this.removal)) {
      checkGoingOn()
      // Even a count of the others would tell which keys they have.
      const allowed = page.filter(({ key }) => mayPurge(ownerOf(key.namespace)))
      const matches = allowed.filter((entry) => this.#isMatch(entry))
      this.counts.scanned += allowed.length
      this.counts.matched += matches.length
      for (const { info } of matches) this.counts.matchedBytes += info.logicalBytes
      this.examples.push(...matches.slice(0, MAX_EXAMPLES - this.examples.length))
      if (this.isDryRun || matches.length === 0) continue
      await this.beforeDeleting?.(matches)
      // Only its list has a blob's key, while its bytes are in its chunks.
      if (this.removal.key !== undefined) await store.deleteChunksOf(matches)
      this.counts.deleted += await deleteListed(store, matches)
    }
  }

  /** Either of its times counts: any writer can claim that an entry was first written long ago. */
  #isMatch({ key, info }: Listed): boolean {
    const { removal } = this
    const owned = { ...key, namespace: ownerOf(key.namespace) }
    const firstMs = firstWrittenMs(info)
    if (this.options.isPassedOn && firstMs > removal.atMs) return false
    return (
      selects(removal, owned, info.writer, info.writtenMs) ||
      (firstMs !== info.writtenMs && selects(removal, owned, info.writer, firstMs))
    )
  }
}

/** All the entries that a removal may select, and others. */
export async function* pagesFor(
  store: Entries,
  { kind: only, namespace, key, sinceMs }: Partial<Removal>,
): AsyncIterable<Listed[]> {
  for (const kind of only ? [only] : PURGE_ORDER) {
    const name = key === undefined ? undefined : storedName(kind, key)
    yield* store.list({ kind, namespace, name, sinceMs })
    // Also with no share configured, since there may have been one, and may be again.
    if (namespace !== undefined && hasTwin(namespace))
      yield* store.list({ kind, namespace: twinOf(namespace), name, sinceMs })
  }
}

/** `store.purge`, which also takes those that were only stored again, and not written anew by a client. */
export async function deleteListed(store: Entries, entries: readonly Listed[]): Promise<number> {
  const deleted = await store.purge(entries)
  if (deleted === entries.length) return deleted
  const infos = await store.stat(entries.map(({ key }) => key))
  const left = entries.flatMap(({ key, info: listed }, at) => {
    const info = infos[at]
    return info?.writer === listed.writer && versionOf(info) === versionOf(listed)
      ? { key, info }
      : []
  })
  return deleted + (left.length > 0 ? await store.purge(left) : 0)
}
