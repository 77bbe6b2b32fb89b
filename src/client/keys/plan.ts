import { Uncacheable } from '../uncacheable.js'
import { isWithin, type Workspace } from '../workspace.js'
import { parseArchiving } from './archive-command.js'
import { expandArgfiles } from './argfiles.js'
import { hermeticArguments, parseCompile } from './compile-command.js'
import { EarlierOutputs } from './earlier-outputs.js'
import { hermeticEnvironment } from './environment.js'
import { FileHashes, type HashMemo, statOf } from './file-hashes.js'
import { describeInputs, projectFiles } from './inputs.js'
import { firstMoved, type KeptScan, scanOf } from './kept-scan.js'
import { keyOf, MANIFEST_VERSION, type Manifest } from './manifest.js'
import { identifyTool, isClang, kindOf } from './tool.js'

/** A command, with what it reads and writes beyond what is inferred. Paths start from `cwd`. */
export interface Action {
  command: readonly string[]
  inputs?: readonly string[]
  outputs?: readonly string[]
  /** The names of further variables to key and pass on. */
  env?: readonly string[]
  /** A file that the command writes, naming further inputs as a Makefile rule. */
  depfile?: string
}

/** What one run leaves for the next with the same outputs: for speed, and to explain a miss. */
export interface Memo {
  hashes: HashMemo
  manifest: Manifest
  scan?: KeptScan
  /** See EarlierOutputs. */
  madeOutputs?: string
}

export interface Plan {
  manifest: Manifest
  /** The command and environment to run, made hermetic. */
  command: string[]
  env: Record<string, string>
  outputs: string[]
  /** An output that lists inputs. `isDeclared` if they are not in the manifest yet. */
  depfile?: { file: string; isDeclared: boolean }
  /**
   * Inputs and outputs were inferred, so the command reads no stdin and prints only diagnostics.
   */
  isInferred: boolean
  hashes: FileHashes
  memoId: string
  earlier: Memo | undefined
  memo: Memo
  /** Notes in the memo what the run or the hit has left. */
  noteOutputs(): void
  /** The first input that is no longer as the manifest has it. */
  firstChanged(): string | undefined
}

export interface Planning {
  workspace: Workspace
  env: NodeJS.ProcessEnv
  /** Never part of an input folder. */
  cacheDir: string
  recall(memoId: string): Memo | undefined
}

/** Works out a command's key. Throws Uncacheable when in doubt. */
export async function planAction(
  action: Action,
  { workspace, env, cacheDir, recall }: Planning,
): Promise<Plan> {
  const [command = '', ...written] = action.command
  const { args, files: argfiles } = expandArgfiles(written, workspace)
  const compile = kindOf(command) === 'compiler' ? parseCompile(args, workspace) : undefined
  const archiving = kindOf(command) === 'archiver' ? parseArchiving(args, false) : undefined
  const isInferred = compile !== undefined || archiving !== undefined
  if (!isInferred && !action.inputs?.length && !action.outputs?.length && !action.depfile) {
    throw new Uncacheable(
      'its inputs and outputs cannot be inferred: declare them with --input and --output',
    )
  }
  const located = (files: readonly (string | undefined)[]): string[] => [
    ...new Set(files.flatMap((file) => (file === undefined ? [] : workspace.locate(file)))),
  ]
  const outputs = located([
    ...(action.outputs ?? []),
    action.depfile,
    compile?.output,
    compile?.depfile,
    archiving?.archive,
  ]).sort()
  checkOutputs(outputs, workspace)

  const memoId = keyOf({
    root: workspace.root,
    cwd: workspace.cwd,
    what: outputs.length > 0 ? outputs : action.command,
  })
  const earlier = recall(memoId)
  const hashes = new FileHashes(earlier?.hashes)
  const { keyed, passed } = hermeticEnvironment(env, action.env ?? [], workspace)
  const tool = await identifyTool(command, passed, workspace, hashes, earlier?.manifest.tool)
  const hermetic = (plain: readonly string[]) =>
    hermeticArguments(plain, workspace.root, passed.SOURCE_DATE_EPOCH, isClang(tool))
  const scan =
    compile &&
    (await scanOf(
      compile,
      { command, args: hermetic(compile.scanArgs), env: passed },
      tool,
      workspace,
      hashes,
      earlier?.scan,
    ))

  const [inputs, named] = [
    located(action.inputs ?? []),
    isInferred ? [] : pathsNamedIn(args, workspace),
  ]
  const earlierOutputs = new EarlierOutputs(
    action.command,
    isInferred ? [] : outputs,
    inputs,
    named,
    workspace,
  )
  /** Inputs that are meant to change, as ar updates its archive. */
  const updated = [
    ...located([archiving?.archive]),
    ...earlierOutputs.asInputs(earlier?.madeOutputs),
  ]
  const files = [
    ...inputs,
    ...updated,
    ...located(archiving?.members ?? []),
    ...named.filter((file) => !outputs.some((output) => isWithin(output, file)) && statOf(file)),
    ...argfiles,
    ...projectFiles(workspace),
    ...(scan?.found.files ?? []),
  ]
  const describe = (from: FileHashes) =>
    describeInputs(files, workspace, from, [...outputs, cacheDir])
  const manifest: Manifest = {
    version: MANIFEST_VERSION,
    tool,
    platform: scan?.found.target || `${process.platform}-${process.arch}`,
    cwd: workspace.nameOf(workspace.cwd),
    args: (compile?.keyArgs ?? args).map((arg) => workspace.withoutRoot(arg)),
    env: keyed,
    inputs: describe(hashes),
    outputs: outputs.map((file) => workspace.nameOf(file)),
    preprocessed: scan?.found.preprocessed,
  }

  const isUpdated = (file: string): boolean => updated.some((one) => isWithin(one, file))
  const firstChanged = (): string | undefined => {
    const now = describe(new FileHashes(hashes.memo))
    const names = [...Object.keys(manifest.inputs), ...Object.keys(now)]
    const differing = names.find(
      (name) =>
        now[name] !== manifest.inputs[name] && !isUpdated(workspace.locate(name, workspace.root)),
    )
    return differing ?? hashes.firstChanged(isUpdated) ?? (scan && firstMoved(scan.found))
  }
  const operation = archiving && parseArchiving(args, /GNU|LLVM/.test(tool.version))?.operation
  const [depfile] = located([action.depfile ?? compile?.depfile])
  const memo: Memo = {
    hashes: hashes.memo,
    manifest,
    scan: scan?.found.isReusable ? scan : undefined,
    madeOutputs: earlier?.madeOutputs,
  }
  return {
    manifest,
    command: [
      command,
      ...(compile ? hermetic(written) : operation ? [operation, ...args.slice(1)] : written),
    ],
    env: passed,
    outputs,
    depfile:
      depfile === undefined
        ? undefined
        : { file: depfile, isDeclared: action.depfile !== undefined },
    isInferred,
    hashes,
    memoId,
    earlier,
    memo,
    noteOutputs() {
      memo.madeOutputs = updated.length === 0 ? earlierOutputs.fingerprint() : undefined
    },
    firstChanged,
  }
}

function checkOutputs(outputs: readonly string[], workspace: Workspace): void {
  for (const file of outputs) {
    const stat = statOf(file)
    if (isWithin(file, workspace.cwd) || (stat && !stat.isFile() && !stat.isDirectory())) {
      throw new Uncacheable(
        `the output ${workspace.nameOf(file)} is a device, or holds the current folder`,
      )
    }
  }
}

/** A file that an argument names is very likely read, so it counts even if nobody declared it. */
function pathsNamedIn(args: readonly string[], workspace: Workspace): string[] {
  return args
    .map((arg) => arg.replace(/^-[^=]*=/, ''))
    .filter((arg) => arg.length > 0 && Buffer.byteLength(arg) < 255)
    .map((arg) => workspace.locate(arg))
    .filter((file) => statOf(file)?.isFile() ?? true)
}
