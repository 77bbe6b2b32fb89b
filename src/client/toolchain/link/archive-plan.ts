import fs from 'node:fs'
import path from 'node:path'
import { statIfThere } from '../../../system/if-there.js'
import type { Expanded } from '../../keys/argfiles.js'
import { FileView } from '../../keys/file-view.js'
import { KnownInputs, locateAll, locateOutputs } from '../../keys/known-inputs.js'
import type { Action, Plan, Planning } from '../../keys/plan.js'
import { RunMemo } from '../../keys/run-memo.js'
import { answerOf, startOf } from '../../keys/tool.js'
import { Outputs } from '../../outputs.js'
import { Uncacheable } from '../../uncacheable.js'
import { Findings } from '../compile/dependencies.js'
import { DiscoveredKeys } from '../discovered-keys.js'
import { openToolchain } from '../toolchain.js'
import { toolchainManifest } from '../toolchain-plan.js'
import type { Archiving } from './archive-command.js'

/** Plans `ar r` or `ar q`. */
export async function planArchive(
  action: Action,
  { archive, members, operation }: Archiving,
  { args, files: argfiles }: Expanded,
  planning: Planning,
): Promise<Plan> {
  const { workspace, caller, keeps, hashes, memory } = planning
  const toolchain = await openToolchain(action, planning)
  const answer = (option: string) =>
    answerOf(toolchain.file, option, toolchain.untranslated, planning)
  const version = (await answer('--version')).replaceAll(toolchain.file, 'ar')
  const omitsTimes =
    operation.includes('D') ||
    version.includes('LLVM') ||
    /\[D\].*\(default\)/.test(await answer('--help'))
  if (!omitsTimes && keeps.date) throw new Uncacheable('it records the times of its members')
  // `u` compares timestamps, which a deterministic archive lacks.
  const deterministic = operation.replace('u', '') + (version.includes('GNU') ? 'D' : '')

  const updated = locateAll([archive], workspace)
  const outputs = locateOutputs([archive, ...(action.outputs ?? [])], workspace)
  const memo = new RunMemo(planning, outputs)
  const inputs = [...locateAll([...members, ...(action.inputs ?? [])], workspace), ...argfiles]
  // A thin archive holds the paths of its members, by way of any links, and not their content.
  const isThin = (file: string) => statIfThere(file)?.isFile() && startOf(file, 8) === '!<thin>\n'
  const isLinked = (file: string) => statIfThere(file) && fs.realpathSync.native(file) !== file
  const files = [...updated, ...inputs]
  if (
    files.some(isThin) ||
    (operation.includes('T') && [...files, ...updated.map(path.dirname)].some(isLinked))
  )
    throw new Uncacheable('it reads a thin archive, or makes one through a link')
  const known = new KnownInputs(inputs, updated, outputs, planning)
  const driver = { version, target: `${process.platform}-${process.arch}`, digest: '' }
  const manifest = toolchainManifest(
    { toolchain, driver, args, added: [], known, outputs, isBoundToRoot: false },
    planning,
  )
  const predict = async () => new Findings()
  const examine = async () => ({
    findings: new Findings(),
    view: new FileView(workspace.cwd, hashes, memory),
  })
  return {
    launch: {
      command: omitsTimes ? action.command : [toolchain.command, deterministic, ...args.slice(1)],
      cwd: workspace.cwd,
      env: toolchain.passed,
      isLive: false,
    },
    outputs: new Outputs(outputs, planning, {
      toolchain: { umask: caller.umask },
      inPlace: updated,
    }),
    keys: new DiscoveredKeys(
      { manifest, known, memo, style: toolchain.style, examine, predict },
      planning,
    ),
    canRace: true,
  }
}
