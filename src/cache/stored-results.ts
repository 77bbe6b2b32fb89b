import { mayBeResult } from '../content/action-result.js'
import { piecesOf } from '../content/pieces.js'
import type { ResultSummary } from '../content/result-tasks.js'
import { isRewritableKey } from '../content/rewritable-key.js'
import { CacheError } from '../errors.js'
import type { Form } from '../store/entries.js'
import type { EntryKey } from '../store/key.js'
import { StoredBlobs } from './blobs.js'
import { type Caller, keyFor } from './caller.js'
import { firstStays } from './conflicts.js'
import { type CacheContext, stampOf } from './context.js'
import { MAX_TREE_BYTES } from './directory-walk.js'
import { findFirst } from './fallbacks.js'
import { firstWrittenMs } from './provenance.js'
import { deleteEntry, unlessRemoved } from './removals/removing.js'
import { type Checked, ResultChecker } from './result-checker.js'

/** Whoever gets a result must close its entry. */
export type ReadResult = (key: EntryKey) => Promise<Checked | undefined>

export interface Arriving {
  key: EntryKey
  value: Buffer
  arrivedMs: number
  /** Reads the result that it may conflict with. */
  readEarlier?: ReadResult
}

export type ResultRules = Pick<StoredResults, keyof StoredResults>

/** Results, which are hits only while complete, and the policy for conflicts. */
export class StoredResults {
  readonly #checker: ResultChecker

  constructor(private readonly context: CacheContext) {
    this.#checker = new ResultChecker(context, new StoredBlobs(context))
  }

  /** What this store has under a key, with whether it has the blobs too. */
  stored(caller: Caller, key: EntryKey, form: Form): Promise<Checked | undefined> {
    return this.#checker.read(caller, key, form)
  }

  /** The first that is complete in the caller's namespaces, or else one that is not. */
  find(caller: Caller, hash: string, form: Form): Promise<Checked | undefined> {
    return bestResult(caller, hash, (key) => this.stored(caller, key, form))
  }

  /** Resolves to the earlier result if that stays. */
  keep(caller: Caller, arriving: Arriving): Promise<Checked | undefined> {
    return unlessRemoved(this.context, caller, arriving.key, () => this.#keep(caller, arriving))
  }

  delete(caller: Caller, hash: string): Promise<boolean> {
    return deleteEntry(this.context, keyFor(caller, 'ac', hash))
  }

  async #keep(caller: Caller, arriving: Arriving): Promise<Checked | undefined> {
    const { key, value, readEarlier = () => this.stored(caller, key, 'plain') } = arriving
    const { store, resultTasks, inTurn } = this.context
    const summary = mayBeResult(value) ? await resultTasks.run('summarize', value) : undefined
    if (summary) checkTreeSizes(summary)
    if (caller.notes) caller.notes.durationMs = summary?.gist.durationMs
    const write = async (ifAbsent: boolean): Promise<boolean> =>
      store.write(key, await piecesOf(value), { ...stampOf(caller), ifAbsent })
    const isBlind = isRewritableKey(key.name) && caller.firstWrittenMs === undefined
    if (await write(!isBlind)) return undefined

    // In turn, so that of two results that would replace an incomplete one, the second meets the
    // first.
    const endWait = caller.work.queue()
    return inTurn(`${key.namespace}/${key.name}`, async () => {
      endWait()
      const first = await readEarlier(key)
      let stays = false
      try {
        stays = first?.isComplete === true && (await this.#stays(first, caller, arriving, summary))
      } finally {
        if (!stays) first?.entry.close()
      }
      if (stays) return first
      await write(false)
      return undefined
    })
  }

  async #stays(
    { entry: { plain, info }, gist }: Checked,
    caller: Caller,
    { key, value, arrivedMs }: Arriving,
    summary: ResultSummary | undefined,
  ): Promise<boolean> {
    const timeMs = firstWrittenMs(info)
    const isNewer = timeMs > (caller.firstWrittenMs ?? Infinity)
    if (isRewritableKey(key.name)) return isNewer
    const earlier = { value: plain, gist, writer: info.writer, timeMs }
    const later = { value, gist: summary?.gist, writer: stampOf(caller).writer, timeMs: arrivedMs }
    const isFirst = await firstStays(this.context, key, earlier, later, caller.notes)
    const renews = caller.firstWrittenMs !== undefined || caller.renews?.(info)
    return isNewer || (isFirst && !(renews && plain.equals(value)))
  }
}

/** `StoredResults.find`, with any way to read. */
export function bestResult(
  caller: Caller,
  hash: string,
  read: ReadResult,
): Promise<Checked | undefined> {
  if (caller.isExact || caller.fallbacks.length === 0) return read(keyFor(caller, 'ac', hash))
  let incomplete: Checked | undefined
  const complete = findFirst(caller, 'ac', hash, async (key) => {
    const found = await read(key)
    if (!found || found.isComplete) return found
    incomplete?.entry.close()
    incomplete = found
    return undefined
  })
  return complete.then((found) => {
    if (found) incomplete?.entry.close()
    return found ?? incomplete
  })
}

function checkTreeSizes({ trees, directories }: ResultSummary): void {
  if (trees.concat(directories).some(({ sizeBytes }) => sizeBytes > MAX_TREE_BYTES)) {
    throw new CacheError('too-large', `an output tree is over the limit of ${MAX_TREE_BYTES} bytes`)
  }
}
