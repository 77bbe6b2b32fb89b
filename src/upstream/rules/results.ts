import type { Digest } from '../../content/digest.js'
import type { EntryKey } from '../../store/key.js'
import { infoOf } from '../../store/record.js'
import type { EntryInfo, Form } from '../../store/store.js'
import { Blobs } from '../../cache/blobs.js'
import type { Caller } from '../../cache/caller.js'
import { isComplete } from '../../cache/completeness.js'
import type { CacheContext } from '../../cache/context.js'
import { findFirst, withoutFallbacks } from '../../cache/fallbacks.js'
import type { Hit } from '../../cache/recent-hits.js'
import { type Checked, ResultChecker } from '../../cache/result-checker.js'
import { isMarked } from '../marks.js'
import type { UpstreamTier } from './entries.js'

/** Of one result. It bounds the message to the primary. */
const MAX_PREFETCHED_BLOBS = 50_000

/** Finds a result that can be served: in the caller's namespaces here, and then in the upstream's. */
export class ResultFinder {
  /** What it remembers must not rest on the upstream, so it sees only the blobs that are here. */
  readonly #checker: ResultChecker

  constructor(
    private readonly context: CacheContext,
    private readonly blobs: Blobs,
    private readonly upstream: UpstreamTier | undefined,
  ) {
    this.#checker = new ResultChecker(context, new Blobs(context))
  }

  /** Whoever gets a hit must close its entry. */
  async find(caller: Caller, hash: string, form: Form): Promise<Hit | undefined> {
    const { upstream } = this
    const asker = caller.isExact ? withoutFallbacks(caller) : caller
    let incomplete: Map<string, EntryInfo> | undefined
    const here = async (key: EntryKey): Promise<Hit | undefined> => {
      const found = await this.read(caller, key, form)
      if (!found || found.isComplete) return found
      found.entry.close()
      incomplete ??= new Map()
      return void incomplete.set(key.namespace, infoOf(found.entry.info))
    }
    let hit = await findFirst(asker, 'ac', hash, here)
    if (!hit && upstream) {
      hit = await findFirst(asker, 'ac', hash, async (key) => {
        const unusable = incomplete?.get(key.namespace)
        // A marked one is the upstream's already, or soon will be.
        if (unusable && isMarked(unusable)) return undefined
        return (await upstream.calls.copy(key, unusable)) ? here(key) : undefined
      })
    }
    if (!hit && incomplete) this.context.events.incompleteResult()
    return hit
  }

  /** What is here under a key, with whether its blobs are. The upstream is not asked. */
  readHere(caller: Caller, key: EntryKey): Promise<Checked | undefined> {
    return this.#checker.read(caller, key, 'plain')
  }

  /** What is here under a key and may be served, with whether its blobs are here or there. */
  read(caller: Caller, key: EntryKey, form: Form): Promise<Checked | undefined> {
    const { upstream } = this
    const reading = this.#checker.read(caller, key, form)
    if (!upstream) return reading
    return reading.then((found) => {
      const isCurrent = found !== undefined && upstream.isCurrent(key, found.entry.info)
      if (!found || (isCurrent === true && found.isComplete)) return found
      return this.#judge(upstream, caller, found, isCurrent)
    })
  }

  async #judge(
    upstream: UpstreamTier,
    caller: Caller,
    found: Checked,
    isCurrent: boolean | Promise<boolean>,
  ) {
    const { entry } = found
    try {
      if (!(await isCurrent)) return void entry.close()
      if (found.isComplete) return found
      const needs = await this.context.resultTasks.run('summarize', entry.plain)
      const digests: Digest[] = []
      const onBlob = (digest: Digest): void => {
        if (digests.length < MAX_PREFETCHED_BLOBS) digests.push(digest)
      }
      if (!needs || !(await isComplete(this.blobs, caller, needs, onBlob))) return found
      await upstream.prefetch(caller, digests)
      return { ...found, isComplete: true }
    } catch (error) {
      entry.close()
      throw error
    }
  }
}
