/** One action's way through an executor: its inputs up, the wait, and its outputs down. */

import { inParallel } from '../../../concurrency/semaphore.js'
import type { Digest } from '../../../content/digest.js'
import { Action, type ActionResult, Command } from '../../../proto/generated/remote-execution.js'
import { encode } from '../../../proto/message.js'
import { MAX_PRINTED_BYTES, type Printed } from '../../caller.js'
import { BlobTransfer } from './blob-transfer.js'
import { receivedDigest } from './digests.js'
import type { Capabilities, Executor } from './executor.js'
import { type InputTree, sortedByName } from './input-tree.js'
import { execute, missingInputsIn } from './operation.js'
import { type OutputTree, readOutputTree } from './output-tree.js'
import { hasCode } from './rpc-error.js'

const MAX_UPLOADS = 3
const MAX_TREE_BYTES = 64 * 1024 * 1024
const DOWNLOAD_LANES = 16

export interface ActionRequest {
  args: readonly string[]
  env: Readonly<Record<string, string>>
  inputs: InputTree
  /** Its only output. Older executors must be told whether each is a file or a folder. */
  outputFolder: string
  platform: Readonly<Record<string, string>>
  timeoutMs: number
}

export interface ActionOutcome {
  exitCode: number
  /** How long the executor took, without the transfers. */
  durationMs: number
  printed: Printed
  /** Only after a success: files here, with their verified content. */
  downloaded: OutputTree<string> | undefined
}

/** Its outputs go into `dir`. */
export async function runOnExecutor(
  executor: Executor,
  capabilities: Capabilities,
  request: ActionRequest,
  dir: string,
  signal: AbortSignal,
): Promise<ActionOutcome> {
  const action = request.inputs.addBlob(encodeAction(request))
  const asking = { signal, actionId: action.hash }
  const transfer = new BlobTransfer(executor, capabilities, asking)
  const blobs = [...request.inputs.blobs.values()]
  await transfer.upload(blobs)
  for (let uploads = 1; ; uploads++) {
    const startMs = Date.now()
    const result = await execute(executor, action, capabilities.hashFunction, asking).catch(
      async (error) => {
        // Bazel's worker says NOT_FOUND where the API has FAILED_PRECONDITION.
        const mayLackInputs =
          hasCode(error, 'FAILED_PRECONDITION', 'NOT_FOUND') && uploads < MAX_UPLOADS
        if (!mayLackInputs || (await transfer.upload(blobs, missingInputsIn(error))) === 0)
          throw error
      },
    )
    if (!result) continue
    const [{ exitCode }, durationMs] = [result, Date.now() - startMs]
    const [printed, downloaded] = await Promise.all([
      printedIn(result, transfer),
      exitCode === 0 ? download(result, request.outputFolder, transfer, dir) : undefined,
    ])
    return { exitCode, durationMs, printed, downloaded }
  }
}

/** The fields of version 2.0 are set beside those that have replaced them. */
function encodeAction(request: ActionRequest): Buffer {
  const { args, inputs, outputFolder, timeoutMs } = request
  const pairsOf = (values: Readonly<Record<string, string>>) =>
    sortedByName(Object.entries(values)).map(([name, value]) => ({ name, value }))
  const properties = pairsOf(request.platform)
  const platform = properties.length > 0 ? { properties } : undefined
  const command = encode(Command, {
    arguments: args,
    environmentVariables: pairsOf(request.env),
    outputDirectories: [outputFolder],
    platform,
    outputPaths: [outputFolder],
  })
  return encode(Action, {
    commandDigest: inputs.addBlob(command),
    inputRootDigest: inputs.seal(),
    timeout: { seconds: Math.ceil(timeoutMs / 1000) },
    // Whether a result is right is judged here, so the executor must not keep one.
    doNotCache: true,
    platform,
  })
}

async function printedIn(result: ActionResult, transfer: BlobTransfer): Promise<Printed> {
  const stream = (raw: Buffer, digest: Digest | undefined) =>
    raw.length === 0 && digest && digest.sizeBytes > 0
      ? transfer.read(receivedDigest(digest), MAX_PRINTED_BYTES / 2)
      : raw
  const [stdout, stderr] = await Promise.all([
    stream(result.stdoutRaw, result.stdoutDigest),
    stream(result.stderrRaw, result.stderrDigest),
  ])
  return { stdout, stderr }
}

async function download(
  result: ActionResult,
  outputFolder: string,
  transfer: BlobTransfer,
  dir: string,
): Promise<OutputTree<string>> {
  const folder = result.outputDirectories.find(({ path }) => path === outputFolder)
  if (!folder) throw new Error('it sent no outputs')
  const bytes = await transfer.read(receivedDigest(folder.treeDigest), MAX_TREE_BYTES)
  const tree = readOutputTree(bytes, transfer.capabilities.hashFunction)
  const files = new Map<string, string>()
  await inParallel([...tree.files], DOWNLOAD_LANES, ([name, digest]) => {
    const file = `${dir}/${files.size}`
    files.set(name, file)
    return transfer.download(digest, file)
  })
  return { files, emptyFolders: tree.emptyFolders }
}
