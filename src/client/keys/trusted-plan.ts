import { statIfThere } from '../../system/if-there.js'
import { Outputs } from '../outputs.js'
import type { Produced } from '../result.js'
import { Findings } from '../toolchain/compile/dependencies.js'
import { DiscoveredKeys } from '../toolchain/discovered-keys.js'
import { isWithin } from '../workspace.js'
import type { Declared } from './declared-plan.js'
import { readDepfile } from './depfile.js'
import { FileView } from './file-view.js'
import { KnownInputs } from './known-inputs.js'
import { keyedVariables } from './named-variables.js'
import type { Plan, Planning } from './plan.js'
import { signsIn } from './result-signs.js'
import { C_TOOLCHAIN, LOCALE } from './variables.js'

/** Plans a command by its declarations alone, and by the files that its arguments name. */
export function trustedPlan(declared: Declared, planning: Planning): Plan {
  const { launch, program, memo, inputs, named, outputs, depfile } = declared
  const { workspace, hashes, memory } = planning
  const isOutput = (file: string): boolean => outputs.some((one) => isWithin(one, file))
  const files = named.filter((file) => statIfThere(file)?.isFile())
  // It may edit these, as `sed -i` does.
  const updated = [
    ...outputs.filter((file) => inputs.some((input) => isWithin(input, file)) && statIfThere(file)),
    ...[...files, ...inputs].filter(isOutput),
  ]
  const others = [...inputs, ...files].filter((file) => !isOutput(file))
  const known = new KnownInputs([...others, ...declared.argfiles], updated, outputs, planning)
  const sources = Object.entries(known.described).flatMap(([name, kind]) =>
    /^[\da-f]{64}/.test(kind) ? { file: workspace.locate(name, workspace.root), hash: kind } : [],
  )
  const naming = {
    ...declared.naming,
    // The libraries that it loads are not known.
    isDeclared: (name: string) =>
      declared.naming.isDeclared(name) || C_TOOLCHAIN.test(name) || LOCALE.test(name),
  }
  const env = keyedVariables(naming, [program, ...sources], planning)
  const manifest = { ...declared.manifest, env, inputs: known.described }
  const examine = async (_: unknown, produced: Produced) => {
    const findings = new Findings()
    for (const file of readDepfile(depfile, workspace).sort())
      if (!outputs.includes(file)) findings.read.add(workspace.spelled(workspace.nameOf(file)))
    const { tie } = signsIn(produced, manifest.outputs, {}, planning)
    findings.conditions.add('modes')
    if (tie) findings.conditions.add(tie)
    return { findings, view: new FileView(workspace.cwd, hashes, memory) }
  }
  const style = launch.mergesStreams ? 'merged' : undefined
  const predict = async () => new Findings()
  const keys = new DiscoveredKeys({ manifest, known, memo, style, examine, predict }, planning)
  return {
    launch,
    outputs: new Outputs(outputs, planning, {
      isTrusted: true,
      hasMergedStreams: launch.mergesStreams,
    }),
    keys,
    canRace: false,
    toJob: async () => {
      const { declaredJob } = await import('../executor/jobs/declared-job.js')
      return declaredJob({ ...declared, manifest }, keys.lastRead, planning)
    },
  }
}
