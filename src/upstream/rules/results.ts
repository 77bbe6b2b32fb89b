import type { Blobs } from '../../cache/blobs.js'
import { type Caller, keyFor } from '../../cache/caller.js'
import { isComplete } from '../../cache/completeness.js'
import type { Checked } from '../../cache/result-checker.js'
import { type Arriving, bestResult, type ResultRules } from '../../cache/stored-results.js'
import type { Digest } from '../../content/digest.js'
import type { EntryInfo, Form } from '../../store/entries.js'
import type { EntryKey } from '../../store/key.js'
import { infoOf } from '../../store/record.js'
import type { Through } from './through.js'

/** Of one result. It bounds the message to the primary. */
const MAX_PREFETCHED_BLOBS = 50_000

/** Results in the caller's namespaces here, and then upstream. Their blobs may be on either side. */
export class ThroughResults implements ResultRules {
  constructor(
    private readonly here: ResultRules,
    private readonly blobs: Blobs,
    private readonly through: Through,
  ) {}

  stored(caller: Caller, key: EntryKey, form: Form): Promise<Checked | undefined> {
    return this.here.stored(caller, key, form)
  }

  async find(caller: Caller, hash: string, form: Form): Promise<Checked | undefined> {
    const assuring = this.through.freshness.assure()
    if (assuring) await assuring
    let incomplete: Map<string, EntryInfo> | undefined
    const found = await bestResult(caller, hash, async (key) => {
      const one = await this.#read(caller, key, form)
      if (one && !one.isComplete) {
        incomplete ??= new Map()
        incomplete.set(key.namespace, infoOf(one.entry.info))
      }
      return one
    })
    if (found?.isComplete) return found
    const fetched = await bestResult(caller, hash, async (key) =>
      (await this.#fetch(key, incomplete?.get(key.namespace)))
        ? this.#read(caller, key, form)
        : undefined,
    )
    if (fetched) found?.entry.close()
    return fetched ?? found
  }

  async keep(caller: Caller, arriving: Arriving): Promise<Checked | undefined> {
    const readEarlier = (key: EntryKey) => this.#read(caller, key, 'plain')
    let kept: Checked | undefined
    await this.through.write(caller, arriving.key, async (marking) => {
      kept = await this.here.keep(marking, { ...arriving, readEarlier })
      return kept === undefined
    })
    return kept
  }

  delete(caller: Caller, hash: string): Promise<boolean> {
    return this.through.delete(keyFor(caller, 'ac', hash), () => this.here.delete(caller, hash))
  }

  /** Resolves to whether the store may have another result now than `unusable`. */
  async #fetch(key: EntryKey, unusable: EntryInfo | undefined): Promise<boolean> {
    const { calls, marks, freshness } = this.through
    if (!unusable || !marks.of(key, unusable)) return calls.copy(key, unusable)
    return !(await freshness.recheck(key, unusable)) && calls.copy(key)
  }

  /** What is here under a key and may be served, with whether its blobs are here or there. */
  async #read(caller: Caller, key: EntryKey, form: Form): Promise<Checked | undefined> {
    const found = await this.here.stored(caller, key, form)
    if (!found) return undefined
    const { entry } = found
    try {
      const isCurrent = this.through.freshness.isCurrent(key, entry.info)
      if (isCurrent !== true && !(await isCurrent)) return void entry.close()
      return found.isComplete
        ? found
        : { ...found, isComplete: await this.#isCompleteThere(caller, entry.plain) }
    } catch (error) {
      entry.close()
      throw error
    }
  }

  async #isCompleteThere(caller: Caller, result: Buffer): Promise<boolean> {
    const { calls, context } = this.through
    const needs = await context.resultTasks.run('summarize', result)
    const digests: Digest[] = []
    const onBlob = (digest: Digest): void => {
      if (digests.length < MAX_PREFETCHED_BLOBS) digests.push(digest)
    }
    if (!needs || !(await isComplete(this.blobs, caller, needs, onBlob))) return false
    await calls.prefetch([caller.namespace, ...caller.fallbacks], digests)
    return true
  }
}
