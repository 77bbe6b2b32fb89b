import fs from 'node:fs'
import path from 'node:path'
import type { Finished } from '../../caller.js'
import type { Expanded } from '../../keys/argfiles.js'
import { FileView, joinPath } from '../../keys/file-view.js'
import { KnownInputs, locateAll, locateOutputs } from '../../keys/known-inputs.js'
import type { Action, Plan, Planning } from '../../keys/plan.js'
import { RunMemo } from '../../keys/run-memo.js'
import { answerOf } from '../../keys/tool.js'
import { Outputs } from '../../outputs.js'
import { Uncacheable } from '../../uncacheable.js'
import { DiscoveredKeys } from '../discovered-keys.js'
import { keyArguments } from '../driver-arguments.js'
import { type Driver, PROBE_MARK, probeDriver } from '../driver-probe.js'
import { openToolchain, type Toolchain } from '../toolchain.js'
import { checkNotOurFault, checkSilentOnTerminal, toolchainManifest } from '../toolchain-plan.js'
import { type Link, LinkerRequest, readLinkerWords } from './link-command.js'
import { fileNamesOf, type LinkSearch, linkInputs } from './link-inputs.js'
import { parseLinkerDepfile } from './linker-files.js'

/** They reach the linker unchanged or not at all, unless a wrapper or a configuration has its say. */
const PASSED_THROUGH = /^(?:|-[oLlDUIuez]|-M.*|-i(?:quote|system)|-Xlinker|-W.*)$/s
const OTHER_FORMAT = /apple|darwin|mingw|windows|cygwin|msys|wasm|aix/
/** GNU ld's warning of a needed library that it has not found, and so does not list. */
const NOT_FOUND = '-rpath-link'

/** Plans a link through gcc or clang. */
export async function planLink(
  action: Action,
  link: Link,
  expanded: Expanded,
  planning: Planning,
): Promise<Plan> {
  const { workspace, caller, hashes, memory } = planning
  if (link.arguments.some(({ option }) => option.startsWith('-flto')))
    throw new Uncacheable(
      'it has link-time optimization, which compiles with inputs that nobody lists',
    )
  const toolchain = await openToolchain(action, planning)
  const { driver, request } = await askDriver(link, toolchain, planning)
  const outputs = locateOutputs([link.output, ...link.outputs, link.depfile], workspace)
  const memo = new RunMemo(planning, outputs)
  const operands = locateAll(link.inputs, workspace)
  if (operands.some((file) => outputs.includes(file)))
    throw new Uncacheable('it links its own output')
  const known = new KnownInputs(
    [...operands, ...expanded.files, ...link.argfiles],
    [],
    outputs,
    planning,
  )
  // A library is often finished just before the link, and only a hash can show that it held still.
  const before = new FileView(workspace.cwd, hashes, memory)
  for (const dir of [...link.firstDirs, ...link.libraryDirs])
    for (const name of link.libraries.flatMap(fileNamesOf)) before.hash(joinPath(dir, name))
  for (const script of link.scripts) before.hash(script)

  const depfile = link.depfile ? workspace.locate(link.depfile) : caller.scratchFile('linked')
  const listing = link.depfile ? [] : ['-Xlinker', `--dependency-file=${depfile}`]
  const search: LinkSearch = {
    request,
    sysroot:
      driver.jobs
        .flat()
        .findLast((word) => word.startsWith('--sysroot='))
        ?.slice(10) ?? '',
    async builtInDirs() {
      const script =
        driver.linker &&
        (await answerOf(driver.linker, '--verbose', toolchain.untranslated, planning))
      const dirs = [...(script ?? '').matchAll(/SEARCH_DIR\("(.*?)"\)/g)].map(([, dir = '']) => dir)
      // gold does not print its own.
      return [...new Set([...dirs, '=/lib', '=/usr/lib'])]
    },
  }
  const examine = async ({ printed }: Finished) => {
    if (!fs.existsSync(depfile)) throw new Uncacheable('the linker does not list what it reads')
    if (printed?.stderr.includes(NOT_FOUND))
      throw new Uncacheable('a library that it needs was not found')
    const view = new FileView(workspace.cwd, hashes, memory)
    const listed = parseLinkerDepfile(fs.readFileSync(depfile, 'utf8'))
    return { view, findings: await linkInputs(listed, search, view, workspace) }
  }

  const args = keyArguments(link.arguments)
  const manifest = toolchainManifest(
    { toolchain, driver, args, added: [], known, outputs, isBoundToRoot: false },
    planning,
  )
  const [command = '', ...written] = action.command
  return {
    launch: {
      command: [command, ...listing, ...written],
      cwd: workspace.cwd,
      env: toolchain.passed,
      isLive: false,
    },
    outputs: new Outputs(outputs, planning, {
      toolchain: { umask: caller.umask },
      inPlace: locateAll([...link.outputs, link.depfile], workspace),
    }),
    keys: new DiscoveredKeys(
      { manifest, known, memo, style: `${toolchain.style} ${caller.isOnTerminal}`, examine },
      planning,
    ),
    canRace: true,
    async review(run) {
      checkNotOurFault(run, link.depfile ? [] : ['--dependency-file'])
      checkSilentOnTerminal(run, planning)
      return undefined
    },
  }
}

/** Resolves to the driver, and to the link with what the driver adds to it. */
async function askDriver(
  link: Link,
  toolchain: Toolchain,
  planning: Planning,
): Promise<{ driver: Driver; request: LinkerRequest }> {
  const probeWithout = (leftOut: RegExp): Promise<Driver> => {
    const kept = link.arguments.filter(({ option }) => !leftOut.test(option))
    return probeDriver({ arguments: kept, flags: [], inputSuffix: '.o' }, toolchain, planning)
  }
  const quick = toolchain.program.isDriver ? await probeWithout(PASSED_THROUGH) : undefined
  const driver = quick?.configs.length === 0 ? quick : await probeWithout(/^(?:-o)?$/)
  const [[, ...words] = [], ...moreJobs] = driver.jobs
  if (moreJobs.length > 0 || OTHER_FORMAT.test(driver.target))
    throw new Uncacheable('only a link that makes an ELF file in one step is cached')

  const own = new LinkerRequest()
  readLinkerWords(words, own, false)
  const isOurs = (file: string | undefined) =>
    !file || [...link.outputs, link.depfile].includes(file)
  if (![...own.outputs, own.depfile].every(isOurs) || words.includes('--build-id=uuid'))
    throw new Uncacheable(
      "the compiler's configuration has the linker write what the key cannot see",
    )
  const { LD_RUN_PATH = '', LD_LIBRARY_PATH = '' } = toolchain.passed
  const origin = path.dirname(link.output)
  const isFile = (word: string) =>
    /\.[oa]$/.test(word) && !word.startsWith('-') && !word.startsWith(PROBE_MARK)
  return {
    driver,
    request: {
      ...link,
      inputs: [...link.inputs, ...words.filter(isFile)],
      libraries: [...new Set([...link.libraries, ...own.libraries])],
      scripts: [...new Set([...link.scripts, ...own.scripts])],
      libraryDirs:
        driver === quick
          ? [...link.firstDirs, ...own.libraryDirs, ...link.libraryDirs]
          : own.libraryDirs,
      runtimeDirs: [
        ...link.runtimeDirs,
        ...own.runtimeDirs,
        ...`${LD_RUN_PATH}:${LD_LIBRARY_PATH}`.split(':'),
      ]
        .filter(Boolean)
        .map((dir) => dir.replace(/\$\{?ORIGIN\}?/, () => origin)),
    },
  }
}
