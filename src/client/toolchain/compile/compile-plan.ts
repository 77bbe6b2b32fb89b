import { blake3Of } from '../../../content/blake3.js'
import { statIfThere } from '../../../system/if-there.js'
import type { Expanded } from '../../keys/argfiles.js'
import { KnownInputs, locateAll, locateOutputs } from '../../keys/known-inputs.js'
import type { Action, Plan, Planning } from '../../keys/plan.js'
import { RunMemo } from '../../keys/run-memo.js'
import { Outputs } from '../../outputs.js'
import { Uncacheable } from '../../uncacheable.js'
import { ROOT_MARK } from '../../workspace.js'
import { DiscoveredKeys } from '../discovered-keys.js'
import { DEFINE_OPTION, keyArguments, listNamedBy, takesPath } from '../driver-arguments.js'
import { openToolchain } from '../toolchain.js'
import { toolchainManifest } from '../toolchain-plan.js'
import { isPreprocessed, parseCompile, withSuffix } from './compile-command.js'
import { CompileRun } from './compile-run.js'
import {
  type CompileSetup,
  includeDirsOf,
  setUpCompile,
  sideOutputs,
  warnsOfMissingDirs,
} from './compile-setup.js'
import { type RootMaps, rootMaps } from './root-maps.js'

/** With these, paths get into the result compressed, hashed or encoded, where we cannot see them. */
const HIDES_PATHS =
  /^-(?:flto|gz(?!=none)|funique-internal|fsanitize=.*cfi|fmemory-profile|emit-pch|-output-pch)|^(?:-Wa,.*)?--compress-debug-sections(?!=none)/
/** The program finds its counters by their absolute path, and gcov its sources. */
const COUNTS = /^-f(?:profile-(?:arcs|generate|instr)|test-coverage|coverage-mapping)|^-coverage-/

/** Plans one source file's way through gcc or clang. */
export async function planCompile(
  action: Action,
  expanded: Expanded,
  planning: Planning,
): Promise<Plan> {
  const { workspace, caller } = planning
  const compile = parseCompile(expanded.args)
  locateAll([compile.source], workspace)
  const setup = await setUpCompile(compile, await openToolchain(action, planning), planning)
  const { toolchain, driver, options } = setup
  const [output, depfile] = [compile.output, compile.depfile?.file].map(
    (file) => file && workspace.locate(file),
  )
  const outputs = locateOutputs(
    [...(action.outputs ?? []), action.depfile, output, depfile, ...sideOutputs(setup)],
    workspace,
  )
  const counts = outputs.flatMap((file) =>
    file.endsWith('.gcno') ? withSuffix(file, '.gcda') : [],
  )
  if (driver.family === 'gcc' && counts.some(statIfThere))
    throw new Uncacheable('the counts of an earlier run are there, which a new object makes void')
  const memo = new RunMemo(planning, outputs)
  const lists = setup.written.map(listNamedBy)
  const known = new KnownInputs(
    [
      ...locateAll([compile.source, ...(action.inputs ?? []), ...lists], workspace),
      ...expanded.files,
    ],
    [],
    outputs,
    planning,
  )

  const maps = mapsFor(setup, planning)
  const run = new CompileRun(action, setup, maps, planning)
  const manifest = toolchainManifest(
    {
      toolchain,
      driver,
      args: keyArguments(compile.arguments),
      // Our flags follow from the rest of the key. Only a folder outside the root does not.
      added: [
        maps.pwd.endsWith('/.') || !hasDebugInfo(setup) ? '' : workspace.withoutAnyRoot(maps.pwd),
        missingDirs(setup, planning),
      ],
      known,
      outputs,
      isBoundToRoot:
        !maps.isComplete ||
        options.some((option) => HIDES_PATHS.test(option) || COUNTS.test(option)) ||
        compile.kind === 'header' ||
        hasRootAsText(setup, planning),
    },
    planning,
  )
  // clang renames its output into place, and GNU as removes an old one. Other files are reopened.
  const isReplaced =
    driver.family === 'clang' || driver.jobs.length > 1 || compile.kind === 'assembly'
  return {
    launch: run.launch(),
    outputs: new Outputs(outputs, planning, {
      toolchain: { umask: caller.umask },
      depfile: depfile ? { file: depfile, kind: driver.family } : undefined,
      inPlace: outputs.filter((file) => file === depfile || (file === output && !isReplaced)),
    }),
    keys: new DiscoveredKeys(
      {
        manifest,
        known,
        memo,
        style: `${toolchain.style} ${run.canColour ? run.colours.join(' ') : caller.isOnTerminal}`,
        examine: (finished) => run.examine(finished),
        predict: (view) => run.predict(view),
        expansion: async () => blake3Of((await run.preprocess()).text),
      },
      planning,
    ),
    canRace: true,
    review: (finished) => run.review(finished),
    toJob: async () => {
      const { compileJob } = await import('../../executor/jobs/compile-job.js')
      return compileJob({ setup, maps, run, manifest, declaredDepfile: action.depfile }, planning)
    },
  }
}

/** Which folders of the header search do not exist, if the compiler is to warn of that. */
function missingDirs(setup: CompileSetup, { workspace }: Planning): string {
  const dirs = warnsOfMissingDirs(setup) ? includeDirsOf(setup) : []
  return dirs.map((dir) => statIfThere(workspace.locate(dir))?.isDirectory()).join()
}

function hasDebugInfo({ driver }: CompileSetup): boolean {
  const debugging = driver.family === 'gcc' ? /^--?g/ : /^-debug-info-kind=|^--?g(?:dwarf|$)/
  return driver.jobs.some((job) => job.some((word) => debugging.test(word)))
}

function mapsFor(setup: CompileSetup, { workspace, keeps }: Planning): RootMaps {
  const { compile, toolchain, written, options } = setup
  const isMappable = workspace.root !== '/' && !workspace.spellings.join().includes('=')
  if (keeps.root || !isMappable || options.some((option) => COUNTS.test(option)))
    return { flags: [], pwd: workspace.pwd, isComplete: false }
  const kinds = [
    ...(isPreprocessed(compile) ? (['macro'] as const) : []),
    ...(hasDebugInfo(setup) ? (['debug'] as const) : []),
  ]
  const isBehindWrapper = !toolchain.program.isDriver
  return rootMaps({ kinds, written, effective: options, isBehindWrapper }, workspace)
}

/** Whether an option has the root where it is no path to follow, and may become anything. */
function hasRootAsText({ compile, options }: CompileSetup, { workspace }: Planning): boolean {
  const isText = (option: string): boolean => {
    const text = option.replace(
      /^-f\w+-(?:prefix-map=[^=]*|compilation-dir=.*)|^-fsanitize-\S*list=.*/s,
      '',
    )
    return text.startsWith('-f') && workspace.withoutRoot(text).includes(ROOT_MARK)
  }
  const isEscaped = /[ #$]/.test(workspace.spelling)
  return (
    options.some(isText) ||
    compile.arguments.some(
      (one) =>
        // A depfile has the target of -MT as it is, and its other paths escaped.
        (one.option === '-MT' ? isEscaped : !takesPath(one) && !DEFINE_OPTION.test(one.option)) &&
        workspace.namesRoot(one.words.join()),
    )
  )
}
