/** Finds the earlier run that a miss is closest to, and names the differences. */
import type { Run } from '../records/runs.js'
import type { Cause } from '../schemas/builds.js'
import { commandChanges } from './command-changes.js'
import type { Earlier } from './earlier-runs.js'
import type { FileChange, InputChanges } from './input-changes.js'

export type Facts = Pick<Run, 'command' | 'inputRoot' | 'inputs' | 'tools'>

interface Parts {
  /** By id, those that differ from the one that they are compared with. */
  commands: Map<string, string>
  inputs: InputChanges
  /** The build's own. */
  namespace: string
}

const [MAX_CAUSES, MAX_DEPENDENCIES] = [10, 4]
/** In changes. A run without a log would otherwise win by saying less. */
const [NO_LOG_COST, ELSEWHERE_COST, UNSTORED_COST] = [1.5, 0.5, 0.25]

/** `earlier` has the most recent first. Empty if nothing can be named. */
export async function changesSinceClosest(
  run: Facts,
  earlier: readonly Earlier[],
  { commands, inputs, namespace }: Parts,
): Promise<Cause[]> {
  const candidates = earlier
    .flatMap((other) => {
      const [was, is] = [commands.get(other.command ?? ''), commands.get(run.command ?? '')]
      const causes = other.command === run.command ? [] : was && is && commandChanges(was, is)
      if (!causes) return []
      const isComparable = Boolean(run.inputs && other.inputs)
      const differs = isComparable ? run.inputs !== other.inputs : run.inputRoot !== other.inputRoot
      const cost =
        (run.inputs && !isComparable ? NO_LOG_COST : 0) +
        (other.namespace === namespace ? 0 : ELSEWHERE_COST) +
        (other.isStored ? 0 : UNSTORED_COST)
      return { other, causes, cost, leastDistance: cost + causes.length + Number(differs) }
    })
    .sort((a, b) => a.leastDistance - b.leastDistance)
  let best = { causes: [] as Cause[], distance: Infinity, namespace }
  for (const { other, causes, cost, leastDistance } of candidates) {
    if (best.distance <= leastDistance) break
    const all = [...causes, ...(await inputCauses(other, run, causes.length > 0, inputs))]
    if (all.length > 0 && cost + all.length < best.distance)
      best = { causes: all, distance: cost + all.length, namespace: other.namespace }
  }
  const own = best.causes.filter(({ kind }) => kind !== 'dependency')
  const dependencies = best.causes.filter(({ kind }) => kind === 'dependency')
  const kept = [...own, ...dependencies.slice(0, MAX_DEPENDENCIES)].slice(0, MAX_CAUSES)
  return best.namespace === namespace
    ? kept
    : kept.map((one) => ({ ...one, namespace: best.namespace }))
}

async function inputCauses(
  before: Facts,
  after: Facts,
  hasOtherCauses: boolean,
  inputs: InputChanges,
): Promise<Cause[]> {
  const [files, tools = []] = await Promise.all([
    before.inputs && after.inputs ? inputs.betweenOwn(before.inputs, after.inputs) : undefined,
    before.tools && after.tools ? inputs.between(before.tools, after.tools) : undefined,
  ])
  if (files) {
    const others = files.filter(({ key }) => !tools.some((tool) => tool.key === key))
    return [...tools.map((one) => causeOf(one, true)), ...others.map((one) => causeOf(one, false))]
  }
  const hasRoots = before.inputRoot !== null && after.inputRoot !== null
  const hasSets = before.inputs !== null && after.inputs !== null
  const differs = hasRoots ? before.inputRoot !== after.inputRoot : hasSets || !hasOtherCauses
  return differs ? [{ kind: 'inputs' }] : []
}

function causeOf({ file, before, after, target }: FileChange, isTool: boolean): Cause {
  const change = before === undefined ? 'added' : after === undefined ? 'removed' : 'changed'
  if (target && change === 'changed') return { kind: 'dependency', change, file, target }
  const kind = isTool ? 'tools' : file.endsWith('.params') ? 'arguments' : 'inputs'
  return { kind, change, file }
}
