import type { Workspace } from '../workspace.js'
import { firstAppeared } from './absences.js'
import type { Compile } from './compile-command.js'
import { type FileHashes, statOf } from './file-hashes.js'
import type { Scan, ScanRequest } from './header-scan.js'
import { describeInputs } from './inputs.js'
import { keyOf } from './manifest.js'
import { firstRerouted } from './routes.js'
import { isClang, type Tool } from './tool.js'

/** A scan, with digests of how it was started and of what it read. */
export interface KeptScan {
  id: string
  inputs: string
  found: Scan
}

/** The first path that now exists, or leads elsewhere. */
export function firstMoved({ absences, routes }: Scan): string | undefined {
  return firstAppeared(absences) ?? firstRerouted(routes)
}

/** The last scan while it holds, which spares a hit the preprocessor. Otherwise a new one. */
export async function scanOf(
  { forcedIncludes }: Compile,
  invocation: Pick<ScanRequest, 'command' | 'args' | 'env'>,
  tool: Tool,
  workspace: Workspace,
  hashes: FileHashes,
  last: KeptScan | undefined,
): Promise<KeptScan> {
  const id = keyOf({ ...invocation, tool })
  const inputsOf = ({ files }: Scan): string => keyOf(describeInputs(files, workspace, hashes))
  if (last?.id === id && inputsOf(last.found) === last.inputs && !firstMoved(last.found))
    return last
  const { scanHeaders } = await import('./header-scan.js')
  const startMs = Date.now()
  const found = await scanHeaders(
    { ...invocation, forcedIncludes, isClang: isClang(tool) },
    workspace,
  )
  const inputs = inputsOf(found)
  // A file that was written since the scan began may have been hashed in another state than was
  // read.
  const isReusable =
    found.isReusable && found.files.every((file) => (statOf(file)?.ctimeMs ?? Infinity) < startMs)
  return { id, inputs, found: { ...found, isReusable } }
}
