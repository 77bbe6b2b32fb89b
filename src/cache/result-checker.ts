import { mayBeResult } from '../content/action-result.js'
import { RESULT_TASKS, type ResultSummary } from '../content/result-tasks.js'
import type { EntryKey } from '../store/key.js'
import type { Blobs } from './blobs.js'
import type { Caller } from './caller.js'
import { isComplete } from './completeness.js'
import { TINY_RESULT_BYTES } from './result-task-runner.js'
import type { Rules } from './rules.js'
import { SharedChecks } from './shared-checks.js'

export interface Checked {
  /** Undefined for an opaque value, which needs nothing. */
  summary: ResultSummary | undefined
  isComplete: boolean
}

const OPAQUE: Checked = { summary: undefined, isComplete: true }

/** Reads a stored AC value, and says whether it can be served to a caller. */
export class ResultChecker {
  readonly #shared = new SharedChecks<Checked>()

  constructor(
    private readonly rules: Rules,
    private readonly blobs: Blobs,
  ) {}

  check(caller: Caller, key: EntryKey, value: Buffer): Checked | Promise<Checked> {
    if (!mayBeResult(value)) return OPAQUE
    const isTiny = value.length <= TINY_RESULT_BYTES
    const known = isTiny ? RESULT_TASKS.summarize(value) : undefined
    if (isTiny && !known) return OPAQUE
    const check = async (): Promise<Checked> => {
      const summary = known ?? (await this.rules.resultTasks.run('summarize', value))
      return { summary, isComplete: !summary || (await isComplete(this.blobs, caller, summary)) }
    }
    // Looking up a few blobs costs less than sharing it.
    if (known && known.trees.length + known.directories.length === 0) return check()
    const view = [key.namespace, key.name, caller.namespace, ...caller.fallbacks].join('\0')
    return this.#shared.run(view, value, check)
  }
}
