import { setTimeout } from 'node:timers/promises'
import { orUndefined } from '../../errors.js'
import type { Finished, Launch } from '../caller.js'
import { CLOCK_TICK_MS } from '../keys/file-hashes.js'
import { keyOf } from '../keys/manifest.js'
import type { Planning } from '../keys/plan.js'
import { Uncacheable, Unobservable } from '../uncacheable.js'
import { isWithin } from '../workspace.js'
import type { Account } from './account.js'
import { hinderedProgramOf, takeBack } from './hindrances.js'
import type { Places } from './places.js'
import { Survey } from './survey.js'
import type { SystemCalls } from './system-calls.js'
import type { Tracer } from './tracer.js'

export interface Examined {
  account: Account
  survey: Survey
}

/** LeakSanitizer may end its process with it. Any other signal came from outside. */
const ABORTED = 134
const hindered = (program: string): string => `${program} does not work under a tracer`

/** One command's run under the tracer. What a hit does not need is loaded only for a miss. */
export class Observation {
  readonly #plannedMs = Date.now()
  #watching: { tracer: Tracer; survey: Survey } | undefined
  #followed: Promise<SystemCalls> | undefined
  #examined: Promise<Examined> | undefined

  constructor(
    private readonly command: readonly string[],
    private readonly outputs: readonly string[],
    private readonly places: Places,
    private readonly planning: Planning,
  ) {}

  async prepare(launch: Launch): Promise<Launch> {
    const { caller, workspace, local } = this.planning
    const program =
      local.readRecord('memo', this.#hindranceId) ?? hinderedProgramOf(this.command, this.planning)
    if (program) throw new Unobservable(undefined, hindered(this.places.show(program)))
    const tracer = new (await import('./tracer.js')).Tracer(caller, workspace)
    this.#watching = { tracer, survey: new Survey(this.planning) }
    this.#watching.survey.freeze(this.outputs)
    // Only then does the time of a file that was written just before the call show that it held still.
    const waitMs = this.#plannedMs + CLOCK_TICK_MS + 2 - Date.now()
    if (waitMs > 0) await setTimeout(waitMs)
    return tracer.around(launch)
  }

  /** It throws if the plain command is still to be run: it was never started, or is taken back. */
  async conclude({ exitCode, startMs, printed }: Finished, isShown: boolean): Promise<void> {
    const { caller, local } = this.planning
    if (exitCode > 128 && exitCode !== ABORTED) return
    if (exitCode !== 0) this.#watching?.tracer.checkStarted()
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
  examine(run: Finished): Promise<Examined> {
    this.#examined ??= this.#examine(run)
    return this.#examined
  }

  async #examine({ startMs }: Finished): Promise<Examined> {
    const { places, outputs, planning } = this
    const [{ footprint, fault, hinderedProgram }, { Account }] = await Promise.all([
      this.#follow(),
      import('./account.js'),
    ])
    if (hinderedProgram) throw new Uncacheable(hindered(places.show(hinderedProgram)))
    if (fault) throw fault
    const { survey } = footprint
    return {
      account: new Account({ footprint, survey, places, outputs, startMs }, planning),
      survey,
    }
  }

  #follow(): Promise<SystemCalls> {
    this.#followed ??= this.#readTrace()
    return this.#followed
  }

  async #readTrace(): Promise<SystemCalls> {
    const { places, planning } = this
    if (!this.#watching) throw new Uncacheable('it was not observed')
    const { tracer, survey } = this.#watching
    const [trace, { Footprint }, { SystemCalls }, { callsIn }] = await Promise.all([
      tracer.trace(),
      import('./footprint.js'),
      import('./system-calls.js'),
      import('./trace.js'),
    ])
    const isKept = (file: string): boolean => isWithin(places.root, file) || survey.isFrozen(file)
    const footprint = new Footprint(survey, places, isKept)
    const calls = new SystemCalls(footprint, planning.workspace.cwd, planning.caller.umask)
    for (const call of callsIn(trace)) calls.apply(call)
    return calls
  }

  get #hindranceId(): string {
    return keyOf({ isHindered: this.command, cwd: this.planning.workspace.cwd })
  }
}
