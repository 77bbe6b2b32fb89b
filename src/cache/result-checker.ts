import { mayBeResult } from '../content/action-result.js'
import type { Digest } from '../content/digest.js'
import { RESULT_TASKS, type ResultSummary } from '../content/result-tasks.js'
import { type Form, MAX_EPOCH_BYTES } from '../store/entries.js'
import type { EntryKey } from '../store/key.js'
import type { Blobs } from './blobs.js'
import type { Caller } from './caller.js'
import { isComplete } from './completeness.js'
import type { CacheContext } from './context.js'
import { holdEntry } from './held-entries.js'
import { type Hit, RecentHits } from './recent-hits.js'
import { TINY_RESULT_BYTES } from './result-task-runner.js'
import { SharedChecks } from './shared-checks.js'

export const MAX_VALUE_BYTES = 16 * 1024 * 1024
export const VALUE_LIMIT = { bytes: MAX_VALUE_BYTES, description: 'the limit for AC values' }

/** Decoding or converting a value takes about this many times its length. */
export const DECODED_FACTOR = 8
/** The lists of what it needs, which stay. */
const SUMMARY_FACTOR = 2

interface Verdict extends Omit<Hit, 'entry'> {
  isComplete: boolean
}

/** Whoever gets it must close its entry. */
export type Checked = Hit & Verdict

const OPAQUE: Verdict = { gist: undefined, isComplete: true, largeBlobs: [] }
/** Looking up more than this for each request costs more than sharing a check. */
const MAX_RECHECKED_BLOBS = 500

/** Reads AC values, and says whether they can be served to a caller. */
export class ResultChecker {
  readonly #shared = new SharedChecks<Verdict | undefined>()
  readonly #recent: RecentHits

  constructor(
    private readonly context: CacheContext,
    private readonly blobs: Blobs,
  ) {
    this.#recent = new RecentHits(context.store, context.hotBytes)
  }

  /** Undefined if there is no value. Otherwise it counts as a use of all that the value needs. */
  async read(caller: Caller, key: EntryKey, form: Form): Promise<Checked | undefined> {
    const { context } = this
    let view = `${key.name}\0${key.namespace}\0${caller.namespace}`
    for (const namespace of caller.fallbacks) view += `\0${namespace}`
    const hit = this.#recent.get(view, form)
    if (hit) {
      const { entry, gist, largeBlobs } = hit
      const missing = largeBlobs.length > 0 ? await this.blobs.missing(caller, largeBlobs) : []
      return { entry, gist, largeBlobs, isComplete: missing.length === 0 }
    }

    const { epoch } = context.store
    const entry = await holdEntry(context, caller.work, key, MAX_VALUE_BYTES, form, DECODED_FACTOR)
    if (!entry) return undefined
    try {
      const { gist, largeBlobs, isComplete } = await this.#check(caller, view, entry.plain)
      if (isComplete && largeBlobs.length <= MAX_RECHECKED_BLOBS) {
        this.#recent.keep(view, form, epoch, { entry, gist, largeBlobs })
      }
      return { entry, gist, largeBlobs, isComplete }
    } catch (error) {
      entry.close()
      throw error
    }
  }

  #check(caller: Caller, view: string, value: Buffer): Verdict | Promise<Verdict> {
    if (!mayBeResult(value)) return OPAQUE
    const isTiny = value.length <= TINY_RESULT_BYTES
    const known = isTiny ? RESULT_TASKS.summarize(value) : undefined
    if (isTiny && !known) return OPAQUE
    const check = async (): Promise<Verdict> => {
      const summary = known ?? (await this.#summarize(caller, value))
      if (!summary) return OPAQUE
      const largeBlobs: Digest[] = []
      const onBlob = (digest: Digest): void => {
        const isWanted = largeBlobs.length <= MAX_RECHECKED_BLOBS
        if (isWanted && digest.sizeBytes > MAX_EPOCH_BYTES) largeBlobs.push(digest)
      }
      return {
        gist: summary.gist,
        largeBlobs,
        isComplete: await isComplete(this.blobs, caller, summary, onBlob),
      }
    }
    // Looking up a few blobs costs less than sharing it.
    if (known && known.trees.length + known.directories.length === 0) return check()
    return this.#checkTogether(caller, view, value, check)
  }

  async #summarize({ work }: Caller, value: Buffer): Promise<ResultSummary | undefined> {
    await work.take(DECODED_FACTOR * value.length)
    const summary = await this.context.resultTasks.run('summarize', value)
    work.giveBack((DECODED_FACTOR - SUMMARY_FACTOR) * value.length)
    return summary
  }

  /** A check uses the room of whoever runs it, so only callers with one credential share it. */
  async #checkTogether(
    { work, name }: Caller,
    view: string,
    value: Buffer,
    check: () => Promise<Verdict>,
  ): Promise<Verdict> {
    for (;;) {
      const endWait = work.queue()
      const own = async (): Promise<Verdict | undefined> => {
        endWait()
        try {
          return await check()
        } catch (error) {
          if (error !== work.interruption) throw error
          return undefined // That is no answer for the others.
        }
      }
      const verdict = await this.#shared.run(`${view}\0${name}`, value, own).finally(endWait)
      if (verdict) return verdict
      if (work.interruption) throw work.interruption
    }
  }
}
