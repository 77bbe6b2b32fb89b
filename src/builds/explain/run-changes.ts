/** Finds the earlier run that a miss is closest to, and names the differences. */
import type { Run } from '../records/runs.js'
import type { Cause } from '../schemas/builds.js'
import { commandChanges } from './command-changes.js'
import type { FileChange, InputChanges } from './input-changes.js'

export type Facts = Pick<Run, 'command' | 'inputRoot' | 'inputs' | 'tools'> & {
  /** Only if it is another than the build's own. */
  namespace?: string | null
}

/** Of the runs with the closest commands, so many have their inputs compared. */
const MAX_COMPARED = 3
const MAX_CAUSES = 10

/** `earlier` has the most recent first. Empty if nothing can be named. */
export async function changesSinceClosest(
  run: Facts,
  earlier: readonly Facts[],
  inputs: InputChanges,
): Promise<Cause[]> {
  const candidates = earlier
    .flatMap((other) => {
      if (!run.command || !other.command) return []
      const causes = commandChanges(other.command, run.command)
      const isComparable = Boolean(run.inputs && other.inputs)
      const differs = isComparable ? run.inputs !== other.inputs : run.inputRoot !== other.inputRoot
      // A run without a log would win by saying less.
      const distance =
        causes.length +
        Number(differs) +
        (typeof other.namespace === 'string' ? 0.5 : 0) +
        (run.inputs && !isComparable ? 1.5 : 0)
      return { other, causes, distance }
    })
    .sort((a, b) => a.distance - b.distance)
  let best: Cause[] = []
  for (const { other, causes, distance } of candidates.slice(0, MAX_COMPARED)) {
    if (best.length > 0 && best.length <= distance) break
    const { namespace } = other
    const all = [...causes, ...(await inputCauses(other, run, causes.length > 0, inputs))]
    if (all.length > 0 && (best.length === 0 || all.length < best.length))
      best = typeof namespace === 'string' ? all.map((one) => ({ ...one, namespace })) : all
  }
  const isOwn = ({ kind }: Cause): number => Number(kind !== 'dependency')
  return best.sort((a, b) => isOwn(b) - isOwn(a)).slice(0, MAX_CAUSES)
}

async function inputCauses(
  before: Facts,
  after: Facts,
  hasOtherCauses: boolean,
  inputs: InputChanges,
): Promise<Cause[]> {
  const compare = (was: string | null, is: string | null) =>
    was && is ? inputs.between(was, is) : undefined
  const [files, tools] = await Promise.all([
    compare(before.inputs, after.inputs),
    compare(before.tools, after.tools),
  ])
  if (files) {
    const all = new Map([...files, ...(tools ?? [])])
    return [...all].map(([path, change]) => causeOf(change, tools?.has(path) === true))
  }
  const hasRoots = before.inputRoot !== null && after.inputRoot !== null
  const differs = hasRoots ? before.inputRoot !== after.inputRoot : !hasOtherCauses
  return differs ? [{ kind: 'inputs' }] : []
}

function causeOf({ before, after }: FileChange, isTool: boolean): Cause {
  const [path = '', , target] = after ?? before ?? []
  const file = path.slice(-300)
  const change = !before ? 'added' : after ? 'changed' : 'removed'
  if (target && change === 'changed') return { kind: 'dependency', change, file, target }
  const kind = isTool ? 'tools' : file.endsWith('.params') ? 'arguments' : 'inputs'
  return { kind, change, file }
}
