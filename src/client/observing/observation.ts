import { setTimeout } from 'node:timers/promises'
import { orUndefined } from '../../errors.js'
import type { Finished, Launch } from '../caller.js'
import { CLOCK_TICK_MS, lstatOf } from '../keys/file-hashes.js'
import { keyOf } from '../keys/manifest.js'
import { wordsIn } from '../keys/named-variables.js'
import type { Planning } from '../keys/plan.js'
import { Uncacheable, Unobservable } from '../uncacheable.js'
import { isWithin } from '../workspace.js'
import type { Account } from './account.js'
import type { Places } from './places.js'
import { Survey } from './survey.js'
import type { Tracer } from './tracer.js'

export interface Examined {
  account: Account
  survey: Survey
}

/** LeakSanitizer traces its own process, and so ends one that has a tracer. */
const LEAK_CHECKERS = ['libasan.so', 'liblsan.so', 'LeakSanitizer has encountered']
const NEEDS_OWN_RIGHTS = 'it uses ptrace or a setuid program, which fail under a tracer'

/** One command's run under the tracer. What a hit does not need is loaded only for a miss. */
export class Observation {
  readonly #plannedMs = Date.now()
  #tracer: Tracer | undefined
  #survey: Survey | undefined
  #examined: Promise<Examined> | undefined

  constructor(
    private readonly program: { file: string; hash: string; command: readonly string[] },
    private readonly outputs: readonly string[],
    private readonly places: Places,
    private readonly planning: Planning,
  ) {}

  async prepare(launch: Launch): Promise<Launch> {
    const { caller, workspace, local } = this.planning
    const isUnfit =
      isSetuid(this.program.file) ||
      wordsIn([this.program], LEAK_CHECKERS, this.planning).length > 0 ||
      local.readRecord('memo', this.#failureId) !== undefined
    if (isUnfit) throw new Unobservable(undefined, NEEDS_OWN_RIGHTS)
    this.#tracer = new (await import('./tracer.js')).Tracer(caller, workspace)
    this.#survey = new Survey(this.planning)
    this.#survey.freeze(this.outputs)
    // Only then does the time of a file that was written just before the call show that it held still.
    const waitMs = this.#plannedMs + CLOCK_TICK_MS + 2 - Date.now()
    if (waitMs > 0) await setTimeout(waitMs)
    return this.#tracer.around(launch)
  }

  /** It throws only if the command was never started. */
  async conclude({ exitCode }: Finished): Promise<void> {
    const { caller, local } = this.planning
    if (exitCode === 0 || exitCode > 128 || !this.#tracer) return
    this.#tracer.checkStarted()
    const trace = await this.#tracer.trace().catch(() => '')
    const programs = [...trace.matchAll(/^\d+ +execve\("(\/[^"\\]*)"/gm)].map(
      ([, file = '']) => file,
    )
    if (!/^\d+ +(?:ptrace\(|clone.*CLONE_UNTRACED)/m.test(trace) && !programs.some(isSetuid)) return
    caller.print(
      'stderr',
      Buffer.from(`aria-cache: ${NEEDS_OWN_RIGHTS}. From now on it runs uncached\n`),
    )
    orUndefined(() => local.writeRecord('memo', this.#failureId, ''))
  }

  /** It throws if the run was not fully seen, or cannot be replayed. */
  examine(run: Finished): Promise<Examined> {
    this.#examined ??= this.#examine(run)
    return this.#examined
  }

  async #examine({ startMs }: Finished): Promise<Examined> {
    const { places, outputs, planning } = this
    const [tracer, survey] = [this.#tracer, this.#survey]
    if (!tracer || !survey) throw new Uncacheable('it was not observed')
    const [trace, { Footprint }, { SystemCalls }, { callsIn }, { Account }] = await Promise.all([
      tracer.trace(),
      import('./footprint.js'),
      import('./system-calls.js'),
      import('./trace.js'),
      import('./account.js'),
    ])
    const footprint = new Footprint(
      survey,
      places,
      (file) => isWithin(places.root, file) || survey.isFrozen(file),
    )
    const calls = new SystemCalls(footprint, planning.workspace.cwd, planning.caller.umask)
    for (const call of callsIn(trace)) calls.apply(call)
    return {
      account: new Account({ footprint, survey, places, outputs, startMs }, planning),
      survey,
    }
  }

  get #failureId(): string {
    return keyOf({ failsWhenTraced: this.program.command, cwd: this.planning.workspace.cwd })
  }
}

function isSetuid(file: string): boolean {
  const stat = lstatOf(file)
  return stat !== undefined && (stat.mode & 0o4000) !== 0 && stat.uid !== process.geteuid?.()
}
