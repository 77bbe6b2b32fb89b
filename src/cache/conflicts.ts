import type { Gist } from '../content/result-tasks.js'
import { CacheError } from '../errors.js'
import type { EntryKey } from '../store/key.js'
import type { ActionNotes } from './caller.js'
import type { CacheContext } from './context.js'

/**
 * How long an action is taken to have run if its result does not say. It is longer than most
 * actions, and shorter than it takes to notice a broken output and to mend its tool.
 */
const ASSUMED_DURATION_MS = 10 * 60_000
/** How far another replica's clock, or ours before it was set, may be ahead and still be believed. */
const MAX_CLOCK_LEAD_MS = 10 * 60_000

export interface Contender {
  value: Buffer
  /** Undefined for an opaque value. */
  gist: Gist | undefined
  writer: string
  /** By a server's clock, never a client's: when the first was stored, or the second arrived. */
  timeMs: number
}

/** Applies the conflict policy to two values for one action. It throws to reject the second. */
export async function firstStays(
  { events, resultTasks, conflictPolicy: policy }: CacheContext,
  key: EntryKey,
  first: Contender,
  second: Contender,
  notes: ActionNotes = {},
): Promise<boolean> {
  let outputs = first.value.equals(second.value) ? [] : ['(value)']
  if (outputs.length > 0 && isResult(first.gist) && isResult(second.gist)) {
    outputs = (await resultTasks.run('compare', first.value, second.value)).outputs
    const mayReplace = outputs.length > 0 && policy !== 'reject'
    if (mayReplace && supersedes(second.gist, first.gist)) return false
  }
  if (outputs.length === 0) return policy !== 'overwrite'

  const by = [first.writer, second.writer]
  notes.varies = true
  events.conflict({ namespace: key.namespace, action: key.name, target: notes.target, outputs, by })
  if (policy === 'reject') {
    throw new CacheError('conflict', 'a different result is already stored for this action')
  }
  return policy === 'keep-first' && !isRebuild(second, first)
}

/**
 * `keep-first` settles races only. A client that began an action while a result was to be had chose
 * not to use it, which is how a broken output is repaired.
 */
function isRebuild(second: Contender, first: Contender): boolean {
  if (first.gist?.exitCode === 0 && second.gist?.exitCode !== 0) return false
  // Otherwise a wrong clock would put the first beyond repair until its time had come.
  if (first.timeMs > Date.now() + MAX_CLOCK_LEAD_MS) return true
  const beganMs = second.timeMs - (second.gist?.durationMs ?? ASSUMED_DURATION_MS)
  return beganMs > first.timeMs
}

function isResult(gist: Gist | undefined): gist is Gist {
  return gist !== undefined && !gist.isDoubtful
}

/**
 * A failure may have been the machine's, so a success replaces it, and never the other way round.
 * A result without outputs is a record that its client updates, as Bazel's repository cache does.
 */
function supersedes(second: Gist, first: Gist): boolean {
  if ((first.exitCode === 0) !== (second.exitCode === 0)) return second.exitCode === 0
  return !first.hasOutputs
}
