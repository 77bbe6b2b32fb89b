import { setTimeout } from 'node:timers/promises'
import { orUndefined } from '../../errors.js'
import type { Finished, Launch } from '../caller.js'
import { CLOCK_TICK_MS } from '../keys/file-hashes.js'
import { keyOf } from '../keys/manifest.js'
import type { Planning } from '../keys/plan.js'
import { Uncacheable, Unobservable } from '../uncacheable.js'
import type { Account } from './account.js'
import { hinderedProgramOf, takeBack } from './hindrances.js'
import { Places } from './places.js'
import { Survey } from './survey.js'
import type { SystemCalls } from './system-calls.js'
import type { Tracer } from './tracer.js'

/** LeakSanitizer may end its process with it. Any other signal came from outside. */
const ABORTED = 134
const hindered = (program: string): string => `${program} does not work under a tracer`

/** One command's run under the tracer. What a hit does not need is loaded only for a miss. */
export class Observation {
  readonly places: Places
  /** It has the outputs as they were before the run, and later learns the rest of that state. */
  readonly survey: Survey
  readonly #plannedMs = Date.now()
  #tracer: Tracer | undefined
  #followed: Promise<SystemCalls> | undefined
  #examined: Promise<Account> | undefined

  constructor(
    private readonly command: readonly string[],
    readonly outputs: readonly string[],
    private readonly planning: Planning,
  ) {
    this.places = new Places(planning.workspace, planning.caller.env)
    this.survey = new Survey(planning)
  }

  async prepare(launch: Launch): Promise<Launch> {
    if (process.platform !== 'linux') throw new Unobservable(undefined, 'that needs Linux')
    const { caller, workspace, local } = this.planning
    const program =
      local.readRecord('memo', this.#hindranceId) ?? hinderedProgramOf(this.command, this.planning)
    if (program) throw new Unobservable(undefined, hindered(this.places.show(program)))
    this.#tracer = new (await import('./tracer.js')).Tracer(caller, workspace)
    this.survey.freeze(this.outputs)
    // Only then does the time of a file that was written just before the call show that it held still.
    const waitMs = this.#plannedMs + CLOCK_TICK_MS + 2 - Date.now()
    if (waitMs > 0) await setTimeout(waitMs)
    return this.#tracer.around(launch)
  }

  /** It throws if the plain command is still to be run: it was never started, or is taken back. */
  async conclude({ exitCode, startMs, printed }: Finished, isShown: boolean): Promise<void> {
    const { caller, local } = this.planning
    if (exitCode > 128 && exitCode !== ABORTED) return
    if (exitCode !== 0) this.#tracer?.checkStarted()
    const calls = await this.#follow().catch(() => undefined)
    const program = calls?.hinderedProgram
    if (!program) return
    orUndefined(() => local.writeRecord('memo', this.#hindranceId, program))
    const cause = hindered(this.places.show(program))
    // A log may have a part twice, but not what another program reads.
    const hasFedAnother = isShown && !caller.hasMergedStreams && printed?.stdout.length !== 0
    const isTakenBack =
      !hasFedAnother && !calls.fault && !calls.hasCalledOut && takeBack(calls.footprint, startMs)
    const outcome = isTakenBack ? 'The command starts again' : 'From now on the command runs'
    if (isShown || !isTakenBack)
      caller.print('stderr', Buffer.from(`aria-cache: ${cause}. ${outcome} uncached\n`))
    if (isTakenBack) throw new Unobservable(undefined, cause)
  }

  /** It throws if the run was not fully seen, or cannot be replayed. */
  examine({ startMs }: Finished): Promise<Account> {
    this.#examined ??= this.#follow().then(async ({ footprint, fault, hinderedProgram }) => {
      if (hinderedProgram) throw new Uncacheable(hindered(this.places.show(hinderedProgram)))
      if (fault) throw fault
      const { Account } = await import('./account.js')
      return new Account(footprint, this.outputs, startMs, this.planning)
    })
    return this.#examined
  }

  #follow(): Promise<SystemCalls> {
    if (!this.#tracer) return Promise.reject(new Uncacheable('it was not observed'))
    const { workspace, caller } = this.planning
    this.#followed ??= Promise.all([this.#tracer.trace(), import('./system-calls.js')]).then(
      ([trace, { SystemCalls }]) =>
        new SystemCalls(this.survey, this.places, workspace.cwd, caller.umask).follow(trace),
    )
    return this.#followed
  }

  get #hindranceId(): string {
    return keyOf({ isHindered: this.command, cwd: this.planning.workspace.cwd })
  }
}
