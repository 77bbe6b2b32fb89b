import { isConfigureCheck } from './autoconf.js'
import { expandArgfiles } from './keys/argfiles.js'
import { readDeclarations } from './keys/declared-plan.js'
import type { Action, Plan, Planning } from './keys/plan.js'
import { findProgram, kindOf } from './keys/tool.js'
import { trustedPlan } from './keys/trusted-plan.js'
import { isScript } from './keys/variables.js'
import { observedPlan } from './observing/observed-plan.js'
import { looksLikeCompile } from './toolchain/compile/compile-command.js'
import { planCompile } from './toolchain/compile/compile-plan.js'
import { parseArchiving } from './toolchain/link/archive-command.js'
import { planArchive } from './toolchain/link/archive-plan.js'
import { parseLink } from './toolchain/link/link-command.js'
import { planLink } from './toolchain/link/link-plan.js'
import { planWrapped, planWrappedCompile } from './toolchain/wrapper-plan.js'
import { RunsScript, Uncacheable } from './uncacheable.js'

/** Works out how to cache a command. Throws Uncacheable when in doubt. */
export async function planAction(action: Action, planning: Planning): Promise<Plan> {
  checkUtf8(action.command, 'an argument')
  if (isConfigureCheck(action.command, planning.caller.env))
    throw new Uncacheable("it is one of configure's checks")
  const plan = await planByKind(action, planning).catch((error: unknown) => {
    if (error instanceof RunsScript) return planByKind(action, planning, true)
    throw error
  })
  checkUtf8(Object.values(plan.launch.env), 'a variable')
  return plan
}

/** Bytes that are not UTF-8 all read as one character, so different commands would look the same. */
function checkUtf8(texts: readonly string[], what: string): void {
  if (texts.some((text) => text.includes('\ufffd'))) throw new Uncacheable(`${what} is not UTF-8`)
}

async function planByKind(action: Action, planning: Planning, runsScript = false): Promise<Plan> {
  const { workspace, caller, trustsDeclared } = planning
  const [command = '', ...written] = action.command
  const kind = kindOf(command)
  const isDeclared = Boolean(action.inputs?.length || action.outputs?.length || action.depfile)
  if (kind !== 'other' || isDeclared) {
    const expanded = expandArgfiles(written, workspace)
    const { args } = expanded
    const isWrapped = () =>
      runsScript || (!trustsDeclared && isScript(findProgram(command, caller.env, workspace)))
    const stopsEarly = args.includes('-c') || args.includes('-S')
    if (kind === 'compiler' && (isDeclared ? stopsEarly : looksLikeCompile(args)))
      return (isWrapped() ? planWrappedCompile : planCompile)(action, expanded, planning)
    const archiving = kind === 'archiver' && !action.depfile && parseArchiving(args)
    const wrapped = (inputs: readonly string[], outputs: (string | undefined)[]): Plan =>
      planWrapped(action, { inputs, outputs }, expanded, planning)
    if (archiving && isWrapped()) return wrapped(archiving.members, [archiving.archive])
    if (archiving) return planArchive(action, archiving, expanded, planning)
    if (isDeclared)
      return (trustsDeclared ? trustedPlan : observedPlan)(
        readDeclarations(action, expanded, planning),
        planning,
      )
    const link = kind === 'compiler' && parseLink(args, workspace)
    if (link && isWrapped())
      return wrapped(link.inputs, [link.output, link.depfile, ...link.outputs])
    if (link) return planLink(action, link, expanded, planning)
  }
  throw new Uncacheable(
    'its inputs and outputs cannot be inferred: declare them with --input and --output',
  )
}
