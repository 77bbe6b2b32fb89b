import { within } from '../concurrency/patience.js'
import { messageOf } from '../errors.js'
import { type MarkHeaders, markOf } from './builds/build-mark.js'
import { type Caller, type Execution, type Finished, printAll } from './caller.js'
import type { Dispatcher } from './executor/dispatcher.js'
import type { Outcome } from './journal.js'
import type { Placement } from './keys/action-keys.js'
import { differences, sharedDifferences } from './keys/differences.js'
import { withHashedVariables } from './keys/manifest.js'
import type { Plan } from './keys/plan.js'
import { differingFiles, type Result } from './result.js'
import type { Hit, Tiers } from './tiers/tiers.js'
import { NotStorable, Uncacheable } from './uncacheable.js'

/** How long the remote has before the command starts beside it. */
const HEAD_START_MS = 2000

export interface RunResult {
  exitCode: number
  outcome: Outcome
  /** Why it missed, or was not cached. */
  reasons: string[]
  savedMs: number
  /** The outputs in which a verified hit differed from its rebuild. */
  differingOutputs: string[]
}

export function runResult(outcome: Outcome, more: Partial<RunResult>): RunResult {
  return { exitCode: 0, outcome, reasons: [], savedMs: 0, differingOutputs: [], ...more }
}

/**
 * One planned command on its way through the caches. It throws only if the plain command is still
 * to be run, and has then shown nothing.
 */
export class CachedRun {
  #resultKey: string | undefined
  #mark: MarkHeaders | undefined

  constructor(
    private readonly plan: Plan,
    private readonly caller: Caller,
    private readonly tiers: Tiers,
    private readonly verifies: boolean,
    private readonly dispatcher?: Dispatcher,
  ) {}

  async run(): Promise<RunResult> {
    const { keys } = this.plan
    // Whoever had the turn before us may have produced it.
    const late = async () => (await this.#useHit('local-hit')) ?? this.#fetchOrRun()
    const result =
      (await this.#useHit('local-hit')) ?? (await this.caller.inTurn(keys.baseKey, late))
    this.caller.afterwards(() => keys.saveMemo(this.#resultKey))
    return result
  }

  async #fetch(signal: AbortSignal): Promise<boolean> {
    const { keys, outputs } = this.plan
    const lists = await this.tiers.ask(signal, (server) => server.getRecord(keys.listsKey, 'never'))
    if (lists) keys.learn(lists)
    else if (this.tiers.warning) return false
    const candidates = await keys.candidates()
    // Even with no candidate, the server hears of a lookup, and counts the miss.
    const wanted = candidates.length > 0 ? candidates : [keys.baseKey]
    return this.tiers.fetch(wanted, outputs, signal, this.#mark)
  }

  async #fetchOrRun(): Promise<RunResult> {
    if (!this.tiers.remote) return this.#finish(await this.#startMiss(false))
    this.#mark = markOf(this.caller.env, () => this.plan.keys.manifest())
    const giveUp = new AbortController()
    const fetching = this.#fetch(giveUp.signal).catch(() => false)
    const headStartMs = this.tiers.trouble?.state === 'slow' ? 0 : HEAD_START_MS
    let isFetched = await within(headStartMs, fetching, () => 'waited' as const)

    if (isFetched === 'waited') {
      const { canRace } = this.plan
      const racer = await this.#startMiss(canRace).catch((error) => {
        giveUp.abort()
        throw error
      })
      const first = await Promise.race([fetching, racer.finished])
      if (first !== true || !canRace || racer.isShown || this.verifies || !racer.kill) {
        giveUp.abort()
        await fetching // It notes whether the server was out of reach.
        return this.#finish(racer, typeof first === 'object')
      }
      await racer.kill()
      isFetched = true
    }
    return (
      (isFetched && (await this.#useHit('remote-hit'))) ||
      this.#finish(await this.#startMiss(false))
    )
  }

  async #useHit(outcome: Outcome): Promise<RunResult | undefined> {
    const { keys, outputs } = this.plan
    const candidates = await keys.candidates()
    if (this.verifies) {
      const cached = this.tiers.find(candidates, outputs)
      return cached && this.#verify(cached, outcome)
    }
    const hit = this.tiers.restore(candidates, outputs)
    if (!hit) return undefined
    printAll(this.caller, hit.printed)
    this.#resultKey = hit.key
    return runResult(outcome, { savedMs: hit.result.durationMs })
  }

  async #startMiss(isRacing: boolean): Promise<Execution> {
    if (!this.dispatcher) return this.#start(isRacing)
    this.plan.outputs.noteEarlier?.()
    return (await this.dispatcher.runThere()) ?? this.#start(isRacing)
  }

  /** Starts it on this machine. */
  async #start(isRacing: boolean, launch = this.plan.launch): Promise<Execution> {
    const { outputs, prepare } = this.plan
    outputs.noteEarlier?.()
    return (this.dispatcher ?? this.caller).start(
      prepare ? await prepare(launch) : launch,
      isRacing,
    )
  }

  /** Waits for a run that the plan accepts, and shows what that has printed. */
  async #settle(execution: Execution): Promise<Finished> {
    const run = await execution.finished
    await this.plan.conclude?.(run, execution.isShown)
    const wasSignalled = run.exitCode > 128
    const again = execution.isShown || wasSignalled ? undefined : await this.plan.review?.(run)
    if (again) return this.#settle(await this.#start(false, again))
    execution.show()
    return run
  }

  async #finish(execution: Execution, beatRemote = false): Promise<RunResult> {
    const run = await this.#settle(execution)
    const { exitCode } = run
    const reasons: string[] = []
    try {
      if (beatRemote) this.tiers.noteSlowness('it was slower than the command')
      const earlier = this.plan.keys.basis.memo.earlier?.manifest
      const captured = await this.#capture(run).catch((error: unknown) => ({ error }))
      if ('error' in captured && captured.error instanceof NotStorable)
        return runResult('uncached', { exitCode, reasons: [captured.error.message] })
      const hashed = withHashedVariables(this.plan.keys.manifest())
      reasons.push(...differences(earlier, hashed))
      if (this.tiers.remote) {
        const miss = {
          reasons: sharedDifferences(earlier, hashed),
          action: 'key' in captured ? captured.key : this.plan.keys.baseKey,
          ranMs: Math.max(0, run.endMs - run.startMs),
          isUnanswered: beatRemote || this.tiers.warning !== undefined,
        }
        await this.tiers.report({ type: 'miss', ...miss }, this.#mark)
      }
      const { trouble } = this.tiers
      if (trouble) reasons.push(`the remote cache is ${trouble.state}: ${trouble.cause}`)
      if ('error' in captured) throw captured.error
      this.#resultKey = captured.key
      const secret = await this.tiers.store([captured.key], captured.result, captured, this.#mark)
      if (secret) reasons.push(`not uploaded: it contains the value of ${secret}`)
    } catch (error) {
      reasons.push(`not stored: ${messageOf(error)}`)
    }
    return runResult('miss', { exitCode, reasons })
  }

  async #capture(run: Finished): Promise<Placement & { result: Result }> {
    if (run.exitCode !== 0) throw new Uncacheable(`it failed with exit code ${run.exitCode}`)
    if (!run.printed) throw new Uncacheable('it printed more than can be kept')
    const produced = await this.plan.outputs.produced(run.printed, run)
    const { key, records } = await this.plan.keys.afterRun(run, produced)
    const durationMs = run.endMs - run.startMs
    return { key, records, result: { ...produced, durationMs, strongKey: key } }
  }

  /** Rebuilds a hit. The rebuild's outputs stay, and replace the hit in the local cache. */
  async #verify(cached: Omit<Hit, 'printed'>, outcome: Outcome): Promise<RunResult> {
    const run = await this.#settle(await this.#start(false))
    const { exitCode } = run
    let differingOutputs = ['(exit code)']
    try {
      if (exitCode === 0) {
        const { key, records, result } = await this.#capture(run)
        differingOutputs = differingFiles(cached.result, result)
        const keys = [...new Set([cached.key, key])]
        await this.tiers.store(keys, result, { records, isShared: false })
      } else {
        this.tiers.local.drop('ac', cached.key)
      }
      if (differingOutputs.length > 0) {
        const outputs = differingOutputs.slice(0, 20).map((name) => name.slice(-256))
        await this.tiers.report({ type: 'verify-failure', action: cached.key, outputs })
      }
      return runResult(outcome, { exitCode, differingOutputs })
    } catch (error) {
      return runResult('uncached', { exitCode, reasons: [`not verified: ${messageOf(error)}`] })
    }
  }
}
