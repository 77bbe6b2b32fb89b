import fs from 'node:fs'
import path from 'node:path'
import { statIfThere } from '../../system/if-there.js'
import type { Launch } from '../caller.js'
import { Uncacheable } from '../uncacheable.js'
import type { Workspace } from '../workspace.js'
import type { Expanded } from './argfiles.js'
import { fixedDate } from './environment.js'
import { isSpecial } from './file-view.js'
import { locateAll, locateOutputs } from './known-inputs.js'
import { DECLARED_MANIFEST_VERSION, type Manifest } from './manifest.js'
import type { Naming } from './named-variables.js'
import type { Action, Planning } from './plan.js'
import { RunMemo } from './run-memo.js'
import { findProgram } from './tool.js'

const USUAL_UMASK = 0o022

/** What a command says of itself. Paths are absolute. */
export interface Declared {
  launch: Launch
  program: { file: string; hash: string }
  /** Without inputs and variables. */
  manifest: Manifest
  naming: Naming
  memo: RunMemo
  inputs: string[]
  /** What its arguments name, if they are paths. */
  named: string[]
  argfiles: string[]
  outputs: string[]
  depfile: string | undefined
}

export function readDeclarations(
  action: Action,
  { args, files: argfiles }: Expanded,
  planning: Planning,
): Declared {
  const { workspace, caller, keeps, hashes } = planning
  const [command = ''] = action.command
  const outputs = locateOutputs([...(action.outputs ?? []), action.depfile], workspace)
  const memo = new RunMemo(planning, outputs.length > 0 ? outputs : action.command)
  const file = findProgram(command, caller.env, workspace)
  const hash = hashes.hash(file, fs.statSync(file))
  const fixed = fixedDate(planning)
  const env = { ...fixed, ...(caller.env as Record<string, string>), PWD: workspace.pwd }
  return {
    launch: {
      command: action.command,
      cwd: workspace.cwd,
      env,
      isLive: true,
      mergesStreams: caller.hasMergedStreams,
    },
    program: { file, hash },
    manifest: {
      version: DECLARED_MANIFEST_VERSION,
      tool: { name: path.basename(command), hash, version: '' },
      platform: `${process.platform}-${process.arch}`,
      cwd: workspace.nameOf(workspace.cwd),
      args: args.map((arg) => workspace.withoutRoot(arg)),
      env: {},
      inputs: {},
      outputs: outputs.map((one) => workspace.nameOf(one)),
      root: keeps.root ? workspace.spellings : undefined,
      umask: caller.umask === USUAL_UMASK ? undefined : caller.umask,
    },
    naming: {
      env,
      words: args,
      isDeclared: (name) => name in fixed || action.env?.includes(name) === true,
    },
    memo,
    inputs: locateAll(action.inputs ?? [], workspace),
    named: pathsNamedIn(args, workspace),
    argfiles,
    outputs,
    depfile: locateAll([action.depfile], workspace)[0],
  }
}

/** Throws if the command may be fed by something that is no file of its own. */
export async function checkUnfed({ caller }: Planning): Promise<void> {
  const jobserver = caller.env.MAKEFLAGS?.match(/(?<=--jobserver-\w+=)\d+,\d+/g)
    ?.at(-1)
    ?.split(',')
  const { descriptors, mayHaveInput } = await caller.feeds()
  // A shell reaches up to 9. Higher ones are mostly leaks, and an argument that names one is seen.
  const open = descriptors.find((fd) => fd <= 9 && !jobserver?.includes(String(fd)))
  if (open) throw new Uncacheable(`it may use descriptor ${open}: add ${open}>&- if it does not`)
  if (mayHaveInput)
    throw new Uncacheable('it may read its standard input: add </dev/null if it does not')
}

/** It throws if one is a stream, whose content no key can have. */
function pathsNamedIn(args: readonly string[], workspace: Workspace): string[] {
  const files = args
    .map((arg) => arg.replace(/^-[^=]*=/, ''))
    .filter((arg) => arg.length > 0 && Buffer.byteLength(arg) < 255)
    .map((arg) => workspace.locate(arg))
  const stream = files.find(
    (file) =>
      /^\/(?:dev|proc\/[\w-]+)\/fd\/(?![012]$)/.test(file) ||
      (!isSpecial(file) && statIfThere(file)?.isFIFO()),
  )
  if (stream) throw new Uncacheable(`${stream} is a pipe or a descriptor`)
  return files.filter((file) => !isSpecial(file))
}
