import { messageOf } from '../../errors.js'
import { type Execution, type Launch, printAll } from '../caller.js'
import type { Plan, Planning } from '../keys/plan.js'
import { HOLDS_CORE } from '../keys/variables.js'
import { Outputs } from '../outputs.js'
import { ExecutorUnusable, Interrupted } from '../uncacheable.js'
import type { ExecutorOptions } from './settings.js'

/** Runs a command that has missed: on the executor if it can be, or else on a free core here. */
export class Dispatcher {
  hasRunThere = false
  /** Where it ran and why, for `explain`. */
  note: string | undefined
  /** Set if the executor cannot be reached, or refuses our credentials. */
  warning: string | undefined

  constructor(
    private readonly options: ExecutorOptions,
    private readonly plan: Plan,
    private readonly planning: Planning,
  ) {}

  /** Undefined if it is still to be run. Nothing has then been written or shown. */
  async runThere(): Promise<Execution | undefined> {
    const { options, plan, planning } = this
    try {
      if (!plan.toJob || !(plan.outputs instanceof Outputs))
        throw new Error(
          'only compiles, and commands with --cache-trust-declared, go to the executor',
        )
      const { runRemotely } = await import('./remote-run.js')
      const run = await runRemotely(plan.toJob, plan.outputs, options, planning)
      this.hasRunThere = true
      this.note = 'it ran on the executor'
      const show = () => printAll(planning.caller, run.printed)
      return { finished: Promise.resolve(run), isShown: false, show }
    } catch (error) {
      if (error instanceof Interrupted) throw error
      if (error instanceof ExecutorUnusable)
        this.warning = `running commands here: ${error.message}`
      this.note = `it ran here: ${messageOf(error)}`
      return undefined
    }
  }

  /** Starts it here. */
  start(launch: Launch, isRacing: boolean): Promise<Execution> {
    const { caller, onCore } = this.planning
    if (this.hasRunThere) this.note = 'it ran on the executor, and had to run again here'
    this.hasRunThere = false
    const env = launch.isLive ? { ...launch.env, [HOLDS_CORE]: '1' } : launch.env
    return new Promise((resolve, reject) => {
      onCore(async () => {
        const execution = await caller.start({ ...launch, env }, isRacing)
        resolve(execution)
        await execution.finished
      }).catch(reject)
    })
  }
}
