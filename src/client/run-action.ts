import { messageOf } from '../errors.js'
import { CachedRun, type RunResult, runResult } from './cached-run.js'
import type { Caller } from './caller.js'
import { Dispatcher } from './executor/dispatcher.js'
import { Journal } from './journal.js'
import { checkUnfed } from './keys/declared-plan.js'
import type { Memory } from './keys/memory.js'
import type { Action } from './keys/plan.js'
import { OBSERVED } from './keys/variables.js'
import { type BuildCacheOptions, planningOf } from './options.js'
import { planAction } from './plan-action.js'
import type { Tiers } from './tiers/tiers.js'
import { Unobservable } from './uncacheable.js'

/** Runs a command through the caches, or when anything speaks against that, plainly. */
export async function runAction(
  action: Action,
  options: BuildCacheOptions,
  caller: Caller,
  tiers: Tiers,
  memory: Memory,
): Promise<RunResult> {
  // The command around this one is observed, and has to see all that this one reads and writes.
  if (caller.env[OBSERVED]) {
    const exitCode = await caller.runPlainly(action.command)
    return runResult('uncached', { exitCode, reasons: ['it is part of an observed command'] })
  }
  let result: RunResult
  let unobservable: string | undefined
  let dispatcher: Dispatcher | undefined
  try {
    const planning = planningOf(action, options, caller, tiers.local, memory)
    const plan = await planAction(action, planning)
    // Only a declared command is live. The tools that we know read nothing but their files.
    if (plan.launch.isLive) await checkUnfed(planning)
    dispatcher = options.executor && new Dispatcher(options.executor, plan, planning)
    const verifies = Math.random() < (options.verify ?? 0)
    result = await new CachedRun(plan, caller, tiers, verifies, dispatcher).run()
    if (dispatcher?.note) result.reasons.unshift(dispatcher.note)
  } catch (error) {
    // Whatever went wrong with caching, the build goes on.
    dispatcher = undefined
    if (error instanceof Unobservable) unobservable = error.message
    result = runResult('uncached', {
      exitCode: await caller.runPlainly(action.command),
      reasons: [messageOf(error)],
    })
  }

  const warn = async (subject: string, warning: string): Promise<void> =>
    (await import('./warnings.js')).warnOncePerBuild(tiers.local, caller, subject, warning)
  try {
    const { outcome, reasons, savedMs, differingOutputs } = result
    const journal = new Journal(tiers.local)
    if (reasons.length > 0) journal.noteMiss({ command: action.command, outcome, reasons })
    journal.count({
      [outcome]: 1,
      savedMs,
      executed: dispatcher?.hasRunThere ? 1 : undefined,
      'verify-failure': differingOutputs.length > 0 ? 1 : undefined,
    })
    // After a local hit, the warning is some earlier command's.
    if (tiers.remote && tiers.warning && outcome !== 'local-hit')
      await warn(tiers.remote.url, tiers.warning)
    if (options.executor && dispatcher?.warning)
      await warn(options.executor.url, dispatcher.warning)
    if (unobservable)
      await warn('observing', `running ${action.command[0]} uncached: ${unobservable}`)
    await tiers.startChores()
  } catch {
    // The command has done its work, and a cache that cannot be written must not fail it.
  }
  return result
}
