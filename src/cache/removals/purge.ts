import { KINDS, type Kind } from '../../store/key.js'
import { matchesPattern } from '../../store/namespace.js'
import { hasTwin, ownerOf, twinOf } from '../../store/reader-share.js'
import type { EntryStore, Listed } from '../../store/store.js'
import { storedName, summaryOf } from '../../admin/entry-names.js'
import type { EntrySummary } from '../../admin/schemas/entries.js'
import type { PurgeRequest } from '../../admin/schemas/purge.js'

/**
 * Blobs are verified, so they cannot be poison. What can be goes first, however many blobs follow.
 */
const PURGE_ORDER: Kind[] = [...KINDS.filter((kind) => kind !== 'cas'), 'cas']
const MAX_EXAMPLES = 20

/** One walk over a store that deletes what meets a request's conditions. */
export class Purge {
  readonly counts = { scanned: 0, matched: 0, deleted: 0, matchedBytes: 0 }
  readonly examples: EntrySummary[] = []
  readonly #sinceMs: number
  readonly #untilMs: number

  constructor(
    private readonly store: EntryStore,
    private readonly request: PurgeRequest,
    private readonly mayPurge: (namespace: string) => boolean,
  ) {
    this.#sinceMs = request.since ? Date.parse(request.since) : -Infinity
    this.#untilMs = request.until ? Date.parse(request.until) : Infinity
  }

  /** `checkGoingOn` is called between pages, and ends the walk by throwing. */
  async run(checkGoingOn: () => void): Promise<void> {
    const { kind: only, dryRun } = this.request
    for (const kind of only ? [only] : PURGE_ORDER) {
      for await (const page of this.#pagesOf(kind)) {
        checkGoingOn()
        // Even a count of the others would tell which keys they have.
        const allowed = page.filter(({ key }) => this.mayPurge(ownerOf(key.namespace)))
        const matches = allowed.filter((entry) => this.#isMatch(entry))
        this.counts.scanned += allowed.length
        this.counts.matched += matches.length
        for (const match of matches) {
          this.counts.matchedBytes += match.info.logicalBytes
          if (this.examples.length < MAX_EXAMPLES) this.examples.push(summaryOf(match))
        }
        if (!dryRun && matches.length > 0) this.counts.deleted += await this.store.purge(matches)
      }
    }
  }

  async *#pagesOf(kind: Kind): AsyncIterable<Listed[]> {
    const { namespace: pattern = '*', key } = this.request
    const name = key === undefined ? undefined : storedName(kind, key)
    const list = (namespace?: string) =>
      this.store.list({ kind, namespace, name, sinceMs: this.#sinceMs })
    if (pattern.includes('*')) return yield* list()
    yield* list(pattern)
    // Also with no share configured, since there may have been one, and may be again.
    if (hasTwin(pattern)) yield* list(twinOf(pattern))
  }

  #isMatch({ key, info }: Listed): boolean {
    const { namespace = '*', writer = '*' } = this.request
    return (
      matchesPattern(namespace, ownerOf(key.namespace)) &&
      matchesPattern(writer, info.writer) &&
      info.writtenMs >= this.#sinceMs &&
      info.writtenMs < this.#untilMs
    )
  }
}
