/** Asks gcc or clang what it would run for a command, and keeps the answer while it holds. */
import fs from 'node:fs'
import os from 'node:os'
import path from 'node:path'
import { ask, inTemporaryFolder } from '../keys/ask.js'
import { hashFile, statOrNothing } from '../keys/file-hashes.js'
import { isSpecial, joinPath } from '../keys/file-view.js'
import { keyOf } from '../keys/manifest.js'
import type { Planning } from '../keys/plan.js'
import { recall, type Watch } from '../keys/recall.js'
import { isProgram, searchPathOf } from '../keys/tool.js'
import { RunsScript, Uncacheable } from '../uncacheable.js'
import { markRoot } from '../workspace.js'
import { type Argument, takesPath } from './driver-arguments.js'
import { type DriverReport, parseDriverReport } from './driver-report.js'
import { examineProgram } from './programs.js'
import { type Toolchain, wholeEnvironment } from './toolchain.js'

/** Stands for the folder of the probe's own files, and for the folder that it ran in. */
export const PROBE_MARK = '/@aria-probe@'

/** A command with stand-ins for its own files, so that many commands share one answer. */
export interface Probe {
  arguments: readonly Argument[]
  /** Further words, before them. */
  flags: readonly string[]
  /** The suffix of an empty input to add, if the arguments have none. */
  inputSuffix: string | undefined
}

export interface Driver extends DriverReport {
  /** By path: the hashes of the programs and files that the jobs and the configuration name. */
  files: Record<string, string>
  /** By program: the libraries that its hash covers. */
  libraries: Record<string, string[]>
  /** The linker that the last job runs, if it is a link. */
  linker?: string
  /** Only if any of its programs is a script: the variables that those may read. */
  variables?: string[]
  /** Of the jobs and the files, for a command in this root. */
  digest: string
}

const RELATIVE_IN_LIST = /(?:^|:)(?!\/)/
const PATH_VARIABLE = /PATH$|_PREFIX$|ROOT$/

/** `-march=native` is resolved by the driver, so its answers hold for one machine only. */
function machineId(): string {
  try {
    return fs.readFileSync('/proc/sys/kernel/random/boot_id', 'utf8')
  } catch {
    return `${os.hostname()} ${os.cpus()[0]?.model}`
  }
}

/** The folder to ask in, unless the answer is the same in any. */
export function folderOf(probe: Probe, toolchain: Toolchain, { workspace }: Planning) {
  const dependsOnIt =
    !toolchain.program.isDriver ||
    /^[^/].*\//s.test(toolchain.command) ||
    probe.arguments.some((one) => takesPath(one) && !one.value.startsWith('/')) ||
    Object.entries(toolchain.untranslated).some(
      ([name, value]) => PATH_VARIABLE.test(name) && RELATIVE_IN_LIST.test(value),
    )
  return dependsOnIt ? workspace.cwd : undefined
}

/** A probe's arguments, with its own files in `dir`. */
export function probeWords({ flags, arguments: all, inputSuffix }: Probe, dir: string): string[] {
  const input = inputSuffix === undefined ? [] : [`${dir}/input${inputSuffix}`]
  return [...flags, ...all.flatMap((one) => one.words), ...input, '-o', `${dir}/output`]
}

export function withProbeMark(log: string, dir: string): string {
  return log.replace(new RegExp(`${dir.replace(/[^\w/]/g, '\\$&')}(?:/[\\w.-]*)?`, 'g'), PROBE_MARK)
}

/** Runs the driver on a probe. What it prints has the mark for the probe's folder. */
export function runProbe(
  probe: Probe,
  question: readonly string[],
  toolchain: Toolchain,
  planning: Planning,
  env: Readonly<Record<string, string | undefined>> = toolchain.untranslated,
): Promise<{ isSuccess: boolean; log: string }> {
  return inTemporaryFolder(async (dir) => {
    if (probe.inputSuffix !== undefined) fs.writeFileSync(`${dir}/input${probe.inputSuffix}`, '')
    const cwd = folderOf(probe, toolchain, planning) ?? dir
    const { isSuccess, stdout, stderr } = await ask(
      toolchain.file,
      [...question, ...probeWords(probe, dir)],
      { cwd, env: { ...env, TMPDIR: dir, PWD: cwd }, argv0: toolchain.command },
    )
    return { isSuccess, log: withProbeMark(stderr + stdout, dir) }
  })
}

export async function probeDriver(
  probe: Probe,
  toolchain: Toolchain,
  planning: Planning,
): Promise<Driver> {
  const words = probe.arguments.flatMap((one) => one.words)
  const question = [
    [toolchain.command, toolchain.file, toolchain.untranslated, planning.workspace.spelling],
    [probe.flags, words, probe.inputSuffix, folderOf(probe, toolchain, planning)],
    words.some((word) => word.includes('native')) && machineId(),
  ]
  const examine = (watch: Watch) => examineDriver(probe, toolchain, planning, watch)
  let driver = await recall(planning, question, examine)
  // A configuration file can ask for `native` too.
  if (driver.configs.length > 0)
    driver = await recall(planning, [...question, machineId()], examine)
  if (driver.variables && !planning.trustsDeclared) throw new RunsScript()
  const { env } = planning.caller
  const dropped = driver.variables?.find((name) => name in env && !(name in toolchain.keyed))
  if (dropped)
    throw new Uncacheable(`a script behind the compiler reads ${dropped}: add --env ${dropped}`)
  return driver
}

async function examineDriver(
  probe: Probe,
  toolchain: Toolchain,
  planning: Planning,
  watch: Watch,
): Promise<Driver> {
  const { workspace } = planning
  const { isDriver } = toolchain.program
  const reportWith = async (env?: Record<string, string | undefined>) => {
    const { isSuccess, log } = await runProbe(probe, ['-###'], toolchain, planning, env)
    return isSuccess && !/^\S+: error: /m.test(log) ? parseDriverReport(log) : undefined
  }
  const [report, whole, dirs] = await Promise.all([
    reportWith(),
    isDriver ? undefined : reportWith(wholeEnvironment(toolchain, planning)),
    searchDirsOf(probe, toolchain, planning),
  ])
  if (!report) throw new Uncacheable('the compiler does not say what it would run')
  if (!isDriver && JSON.stringify(whole?.jobs) !== JSON.stringify(report.jobs))
    throw new Uncacheable(
      `${toolchain.command} reads a variable that is not keyed: name it with --env`,
    )
  // What a wrapper does can change with anything.
  watch.isSteady &&= isDriver
  watch.content(toolchain.file)

  const here = (file: string): string => joinPath(workspace.cwd, file)
  const driver: Driver = { ...report, files: {}, libraries: {}, digest: '' }
  const searched = [...dirs.programs, ...searchPathOf(toolchain.untranslated)].map(here)
  /** Watches every place up to the one that has it. */
  const find = (name: string, places: readonly string[], test: (file: string) => unknown) =>
    places.map((dir) => joinPath(dir, name)).find((file) => watch.content(file) && test(file))
  const addProgram = async (file: string | undefined): Promise<void> => {
    if (!file) return
    const { hash, libraries, variables } = await examineProgram(
      file,
      toolchain.untranslated,
      planning,
      watch,
    )
    driver.files[file] = hash
    driver.libraries[file] = libraries
    if (variables) driver.variables = [...(driver.variables ?? []), ...variables]
  }

  for (const [program = '', ...args] of report.jobs) {
    const name = path.basename(program)
    const found = find(
      name,
      searched,
      (file) => isProgram(file) && (name === program || file === here(program)),
    )
    const file = name === program ? found : here(program)
    if (!file) throw new Uncacheable(`${program} was not found`)
    await addProgram(file)
    driver.linker = file
    if (name === 'collect2') {
      const kind =
        args.findLast((arg) => arg.startsWith('-fuse-ld='))?.replace('-fuse-ld=', '.') ?? ''
      const names = ['real-ld', 'collect-ld', `ld${kind}`, `${report.target}-ld${kind}`]
      const linkers = names.map((one) => find(one, searched, isProgram))
      for (const linker of linkers) await addProgram(linker)
      driver.linker = linkers.find(Boolean)
    }
    for (const named of filesNamedIn(args).map(here)) {
      if (!watch.content(named) || !statOrNothing(named)?.isFile()) continue
      driver.files[named] = hashFile(named)
      // The driver also gives the linker only the folders that exist.
      if (named.endsWith('.o'))
        find(
          path.basename(named),
          dirs.libraries.map(here).filter((dir) => watch.folder(dir)),
          () => true,
        )
    }
  }

  for (const config of report.configs) addConfig(here(config), driver, watch)
  if (report.family === 'gcc') {
    // It looks for headers below the folders of -B and COMPILER_PATH, if they have any.
    if (toolchain.keyed.COMPILER_PATH || probe.arguments.some(({ option }) => option === '-B')) {
      for (const dir of dirs.programs)
        for (const name of ['include', 'include-fixed']) watch.folder(here(dir + name))
    }
    for (const name of new Set(['specs', ...report.configs.map((file) => path.basename(file))]))
      find(name, dirs.libraries.map(here), () => false)
  } else {
    const gccVersions = dirs.libraries.flatMap(
      (dir) => /^.*\/gcc(?:-cross)?\/[^/]+/.exec(dir) ?? [],
    )
    const ownDir = path.dirname(fs.realpathSync.native(toolchain.file))
    for (const dir of [...report.configDirs, ownDir, ...gccVersions]) watch.content(here(dir))
    // clang takes a precompiled header for `-include` if it finds one.
    for (const { option, value } of probe.arguments)
      if (option === '-include')
        for (const suffix of ['.pch', '.gch']) watch.content(here(value + suffix))
  }
  const marked = (text: string): string => markRoot(text, workspace.spelling)
  driver.digest = keyOf({
    jobs: report.jobs.map((job) => job.map((word) => markRoot(marked(word), workspace.root))),
    files: Object.values(driver.files),
  })
  return driver
}

/** Start files, plugins, sanitizer lists and precompiled headers. */
function filesNamedIn(args: readonly string[]): string[] {
  return args.flatMap((arg, at) => {
    if (args[at - 1] === '-include-pch') return arg
    const file = /list=(.+)/s.exec(arg)?.[1] ?? /^(?:-[\w-]+=)?(\/.+)$/s.exec(arg)?.[1]
    const isHeader = /^-(?:include|imacros)$/.test(args[at - 1] ?? '')
    return file && !isHeader && !file.startsWith('/@') && !isSpecial(file) ? file : []
  })
}

/** clang names only the first file of a configuration, which can take in others with `@`. */
function addConfig(file: string, driver: Driver, watch: Watch): void {
  if (file in driver.files || !watch.content(file)) return
  driver.files[file] = hashFile(file)
  if (driver.family === 'gcc') return
  for (const [, name = ''] of fs
    .readFileSync(file, 'utf8')
    .matchAll(/(?:^|\s)(?:@|--config[= ])(\S+)/g))
    addConfig(joinPath(path.dirname(file), name.replace('<CFGDIR>/', '')), driver, watch)
}

/** Where the driver looks for programs, and for start files and specs. */
function searchDirsOf(probe: Probe, toolchain: Toolchain, planning: Planning) {
  const relevant = probe.arguments.filter(({ option }) => /^-(?:B|m|-|target|specs)/.test(option))
  const reduced = { arguments: relevant, flags: [], inputSuffix: undefined }
  const question = [
    'search dirs',
    [toolchain.command, toolchain.file, toolchain.untranslated],
    [relevant, folderOf(reduced, toolchain, planning)],
  ]
  return recall(planning, question, async (watch) => {
    watch.content(toolchain.file)
    const { log } = await runProbe(reduced, ['-print-search-dirs'], toolchain, planning)
    const [programs = [], libraries = []] = [/^programs: =(.*)/m, /^libraries: =(.*)/m].map(
      (line) => [...new Set(line.exec(log)?.[1]?.split(':').filter(Boolean))],
    )
    return { programs, libraries }
  })
}
