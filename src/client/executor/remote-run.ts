/** One command's way to a worker and back. */
import path from 'node:path'
import type { Finished } from '../caller.js'
import { inTemporaryFolder } from '../keys/ask.js'
import { FileView } from '../keys/file-view.js'
import type { Planning } from '../keys/plan.js'
import type { Outputs } from '../outputs.js'
import { EMPTY_TREE } from '../result.js'
import { isWithin } from '../workspace.js'
import { withExecutor } from './connection.js'
import { hashIn } from './file-digests.js'
import { type Job, type Returned, WORKER_DIR_NAME } from './jobs/job.js'
import type { HeldFile } from './jobs/premises.js'
import { runOnExecutor } from './reapi/action.js'
import type { HashFunction } from './reapi/digests.js'
import { InputTree } from './reapi/input-tree.js'
import { DEFAULT_TIMEOUT_MS, type ExecutorOptions } from './settings.js'
import { checkNoTraces, failureIn, readReport } from './worker-report.js'
import { type Layout, ORIGINALS, workerScript } from './worker-script.js'

const SCRIPT = `${WORKER_DIR_NAME}/run.sh`
/** For the script's own tools. The command gets the variables that it would get here. */
const SCRIPT_ENV = { PATH: '/usr/local/bin:/usr/bin:/bin' }

/**
 * Leaves the outputs as a run here would. Otherwise it throws, with a message that completes "it
 * ran here: …", and nothing that the worker made has been kept.
 */
export async function runRemotely(
  toJob: () => Promise<Job>,
  outputs: Outputs,
  options: ExecutorOptions,
  planning: Planning,
): Promise<Finished> {
  const { workspace, hashes, memory, keeps } = planning
  if (keeps.env) throw new Error('with --cache-keep-env, every secret would go to the executor')
  const sha256Of = (file: HeldFile): string => hashIn('sha256', file, planning)
  // First, so that nothing is preprocessed for an executor that is down.
  const capabilities = await withExecutor(options, planning, (executor, signal) =>
    executor.capabilities(signal),
  )
  const startMs = Date.now()
  const job = await toJob()
  const layout = layoutOf(job, outputs, planning)
  const request = {
    args: ['/bin/sh', SCRIPT],
    env: SCRIPT_ENV,
    inputs: inputsOf(job, layout, capabilities.hashFunction, planning),
    outputFolder: `${WORKER_DIR_NAME}/out`,
    platform: options.platform ?? {},
    timeoutMs: options.timeoutMs ?? DEFAULT_TIMEOUT_MS,
  }
  const script = request.inputs.addBlob(Buffer.from(workerScript(job, layout, sha256Of)))
  request.inputs.addFile(SCRIPT, script, false)

  return inTemporaryFolder(async (dir) => {
    const outcome = await withExecutor(options, planning, (executor, signal) =>
      runOnExecutor(executor, capabilities, request, dir, signal),
    )
    const { printed: said, downloaded } = outcome
    if (!downloaded) throw new Error(failureIn(outcome.exitCode, said, job, sha256Of))
    const returned = readReport(downloaded, said, job, layout, workspace)
    const printed = job.localise?.(returned) ?? said
    checkNoTraces(returned, printed)
    const now = new FileView(workspace.cwd, hashes, memory)
    const changed = job.premises.firstChanged(now)
    if (changed) throw new Error(`${workspace.nameOf(changed)} changed while the executor had it`)
    const run = { exitCode: 0, startMs, endMs: startMs + outcome.durationMs, printed }
    await job.accept(run, returned, now)
    place(returned, outputs, planning)
    return run
  })
}

function layoutOf({ premises }: Job, { names }: Outputs, planning: Planning): Layout {
  const { workspace, caller } = planning
  const outside = names.find((name) => !premises.addFolder(path.dirname(workspace.spelled(name))))
  if (outside) throw new Error(`the output ${outside} is outside the root`)
  const ownName = path.basename(workspace.root)
  return {
    // Some tools name what they make after the folder.
    rootDir: `root/${/^\w[\w.+-]*$/.test(ownName) ? ownName : 'root'}`,
    cwd: workspace.nameOf(workspace.cwd),
    outputs: names.filter(
      (name) => !names.some((other) => other !== name && isWithin(other, name)),
    ),
    umask: caller.umask,
  }
}

function inputsOf(
  { premises, mindsModes }: Job,
  { rootDir }: Layout,
  hashFunction: HashFunction,
  planning: Planning,
): InputTree {
  const tree = new InputTree(hashFunction)
  const top = `${WORKER_DIR_NAME}/${mindsModes ? ORIGINALS : rootDir}`
  tree.addFolder(top)
  for (const name of premises.folders) tree.addFolder(`${top}/${name}`)
  for (const [name, held] of premises.sent) {
    const { file: source, sizeBytes, mode } = held
    const blob = { hash: hashIn(hashFunction, held, planning), sizeBytes, source }
    tree.addFile(`${top}/${name}`, blob, (mode & 0o100) !== 0)
  }
  return tree
}

/** As a hit would. */
function place(returned: Returned, outputs: Outputs, { local, workspace }: Planning): void {
  const made = [...returned.outputs.keys(), ...returned.emptyFolders]
  const lacking = outputs.names.find((name) => !made.some((one) => isWithin(name, one)))
  if (lacking) throw new Error(`on the executor it did not make ${lacking}`)
  for (const [file, stamp] of outputs.snapshot())
    if (stamp && !returned.outputs.has(workspace.nameOf(file)))
      throw new Error(
        `it may remove ${workspace.nameOf(file)}, which is left from an earlier build`,
      )
  const isPlaced = outputs.restore({
    files: [...returned.outputs].map(([name, { file, mode }]) => ({
      name,
      mode,
      digest: local.putFile(file),
    })),
    emptyFolders: returned.emptyFolders.map((name) => ({
      name,
      digest: local.putBytes(EMPTY_TREE),
    })),
  })
  if (!isPlaced) throw new Error('the local cache has lost an output')
}
