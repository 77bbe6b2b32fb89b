import type { Declared } from '../keys/declared-plan.js'
import { lstatOf } from '../keys/file-hashes.js'
import { KnownInputs } from '../keys/known-inputs.js'
import type { Plan, Planning } from '../keys/plan.js'
import { trustedPlan } from '../keys/trusted-plan.js'
import type { OutputRules } from '../outputs.js'
import { Uncacheable } from '../uncacheable.js'
import { isWithin } from '../workspace.js'
import { Observation } from './observation.js'
import { type Observed, ObservedKeys } from './observed-keys.js'
import { ObservedOutputs } from './observed-outputs.js'
import { realPathOf } from './places.js'

/** What is known of a compiler's wrapper, beyond what any command declares. */
export type Refinements = Partial<
  Pick<Observed, 'style' | 'checkRead'> & Pick<OutputRules, 'depfile'>
>

/** Plans a command whose miss is watched, and whose key is what it was seen to do. */
export function observedPlan(declared: Declared, planning: Planning, more: Refinements = {}): Plan {
  const { launch, inputs, argfiles } = declared
  const { workspace } = planning
  const linked = declared.outputs.find((file) => lstatOf(file)?.isSymbolicLink())
  if (linked) throw new Uncacheable(`${workspace.nameOf(linked)} is a link`)
  const outputs = declared.outputs.map(realPathOf)
  const isOutput = (file: string): boolean => declared.outputs.some((one) => isWithin(one, file))
  const known = new KnownInputs(
    [...inputs.filter((file) => !isOutput(file)), ...argfiles],
    [],
    declared.outputs,
    planning,
  )
  const observation = new Observation(launch.command, outputs, planning)
  const manifest = {
    ...declared.manifest,
    inputs: known.described,
    outputs: outputs.map((file) => workspace.nameOf(file)),
    isObserved: true,
  }
  const hasMergedStreams = launch.mergesStreams
  return {
    launch,
    canRace: false,
    outputs: new ObservedOutputs(
      observation,
      { hasMergedStreams, depfile: more.depfile },
      planning,
    ),
    keys: new ObservedKeys(
      {
        ...{ ...declared, manifest, known, outputs, observation },
        style: more.style ?? (hasMergedStreams ? 'merged' : undefined),
        checkRead: more.checkRead,
        publicKey: () => trustedPlan(declared, planning).keys.publicKey(),
      },
      planning,
    ),
    prepare: (given) => observation.prepare(given),
    conclude: (run, isShown) => observation.conclude(run, isShown),
  }
}
