/** A script in a compiler's place is observed. Asking it what it would do could set it to work. */
import path from 'node:path'
import type { Expanded } from '../keys/argfiles.js'
import { readDeclarations } from '../keys/declared-plan.js'
import type { Action, Plan, Planning } from '../keys/plan.js'
import { observedPlan } from '../observing/observed-plan.js'
import { Uncacheable } from '../uncacheable.js'
import { isWithin } from '../workspace.js'
import { colourFlags } from './compile/colours.js'
import { isPreprocessed, parseCompile, withSuffix } from './compile/compile-command.js'
import { directivesIn, sourceText } from './compile/directives.js'
import { rootMaps } from './compile/root-maps.js'
import { checkNotOurFault } from './toolchain-plan.js'

const SIDE_OUTPUTS = {
  '.dwo': /^-gsplit-dwarf/,
  '.gcno': /^-(?:-coverage|ftest-coverage)$/,
  '.su': /^-fstack-usage$/,
}

/** For a link or an archive, whose files the caller has worked out. */
export function planWrapped(
  action: Action,
  files: { inputs: readonly string[]; outputs: readonly (string | undefined)[] },
  expanded: Expanded,
  planning: Planning,
  more?: Parameters<typeof observedPlan>[2],
): Plan {
  const inputs = [...(action.inputs ?? []), ...files.inputs]
  const outputs = [...(action.outputs ?? []), ...files.outputs.filter((file) => file !== undefined)]
  const declared = readDeclarations({ ...action, inputs, outputs }, expanded, planning)
  const launch = { ...declared.launch, isLive: false, mergesStreams: false }
  return observedPlan({ ...declared, launch }, planning, more)
}

export function planWrappedCompile(action: Action, expanded: Expanded, planning: Planning): Plan {
  const { workspace, keeps, caller } = planning
  const { args } = expanded
  const [command = '', ...written] = action.command
  const compile = parseCompile(args)
  const has = (option: RegExp): boolean => args.some((arg) => option.test(arg))
  const family = path.basename(command).includes('clang') ? 'clang' : 'gcc'
  const colours = colourFlags(args, { family, major: 5 }, caller)
  const isMapped = !keeps.root && workspace.hasOrdinaryRoot && !has(SIDE_OUTPUTS['.gcno'])
  const kinds = [
    ...(isPreprocessed(compile) ? (['macro'] as const) : []),
    ...(has(/^-g/) ? (['debug'] as const) : []),
  ]
  const maps = rootMaps(
    { kinds: isMapped ? kinds : [], written: args, effective: args, isBehindWrapper: true },
    workspace,
  )
  const side = Object.entries(SIDE_OUTPUTS).flatMap(([suffix, option]) =>
    has(option) ? withSuffix(compile.output, suffix) : [],
  )
  const depfile = compile.depfile?.file
  const plan = planWrapped(
    action,
    { inputs: [compile.source], outputs: [compile.output, depfile, ...side] },
    expanded,
    planning,
    {
      style: colours.join(),
      depfile: depfile ? { file: workspace.locate(depfile), kind: family } : undefined,
      checkRead(files) {
        const own = files.filter((file) => isWithin(workspace.root, file))
        const isGcc = files.some((file) => /\/cc1\w*$/.test(file))
        const [clock] = [args.join(' '), ...own.map(sourceText)]
          .flatMap((text) => directivesIn(text).clockMacros)
          // SOURCE_DATE_EPOCH fixes the others for gcc.
          .filter((macro) => macro === '__TIMESTAMP__' || keeps.date || !isGcc)
        if (clock) throw new Uncacheable(`it may use ${clock}, which is not fixed behind a script`)
      },
    },
  )
  return {
    ...plan,
    launch: {
      ...plan.launch,
      command: [command, ...maps.flags, ...written, ...colours],
      env: { ...plan.launch.env, PWD: maps.pwd },
    },
    async review(run) {
      checkNotOurFault(run, [...maps.flags, ...colours])
      return undefined
    },
  }
}
