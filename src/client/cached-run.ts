import { messageOf } from '../errors.js'
import { ActionKeys } from './action-keys.js'
import type { Execution, Print } from './execution.js'
import type { Outcome } from './journal.js'
import { differences, sharedDifferences } from './keys/differences.js'
import type { Plan } from './keys/plan.js'
import { Outputs } from './outputs.js'
import { differingFiles, type Result } from './result.js'
import type { Hit, Tiers } from './tiers/tiers.js'
import { Uncacheable } from './uncacheable.js'
import type { Workspace } from './workspace.js'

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
 * One planned command on its way through the caches. Once the command has run, nothing is thrown.
 */
export class CachedRun {
  readonly keys: ActionKeys
  readonly #outputs: Outputs
  #before = new Map<string, string>()

  constructor(
    private readonly plan: Plan,
    private readonly workspace: Workspace,
    private readonly tiers: Tiers,
    private readonly print: Print,
    private readonly verifies: boolean,
  ) {
    this.keys = new ActionKeys(plan, workspace, tiers)
    const portable = plan.isInferred ? { depfile: plan.depfile?.file } : undefined
    this.#outputs = new Outputs(plan.outputs, workspace, tiers.local, portable)
  }

  async run(): Promise<RunResult> {
    const early = await this.#useHit('local-hit')
    if (early) return early
    const { lock } = await import('./tiers/lock.js')
    const release = await lock(`${this.tiers.local.base}/locks/${this.keys.declaredKey}`)
    try {
      // Whoever held the lock may have produced it.
      return (await this.#useHit('local-hit')) ?? (await this.#fetchOrRun())
    } finally {
      release()
    }
  }

  async #fetchOrRun(): Promise<RunResult> {
    const giveUp = new AbortController()
    const fetching = this.keys
      .learnFromRemote(giveUp.signal)
      .then(() => this.tiers.fetch(this.keys.candidates(), this.#outputs, giveUp.signal))
      .catch(() => false)
    let timer: NodeJS.Timeout | undefined
    const headStart = new Promise<'waited'>((resolve) => {
      timer = setTimeout(
        resolve,
        this.tiers.trouble?.state === 'slow' ? 0 : HEAD_START_MS,
        'waited',
      )
    })
    let isFetched = await Promise.race([fetching, headStart]).finally(() => clearTimeout(timer))

    if (isFetched === 'waited') {
      const racer = await this.#start(true)
      const first = await Promise.race([fetching, racer.exitCode])
      if (first !== true || racer.isShown || this.verifies) {
        giveUp.abort()
        racer.show()
        return this.#finish(racer, typeof first === 'number')
      }
      await racer.kill()
      isFetched = true
    }
    return (
      (isFetched && (await this.#useHit('remote-hit'))) || this.#finish(await this.#start(false))
    )
  }

  async #useHit(outcome: Outcome): Promise<RunResult | undefined> {
    const candidates = this.keys.candidates()
    if (this.verifies) {
      const cached = this.tiers.find(candidates, this.#outputs)
      return cached && this.#verify(cached, outcome)
    }
    const hit = this.tiers.restore(candidates, this.#outputs)
    if (!hit) return undefined
    for (const stream of ['stdout', 'stderr'] as const) {
      if (hit.printed[stream].length > 0) this.print(stream, hit.printed[stream])
    }
    return runResult(outcome, { savedMs: hit.result.durationMs })
  }

  async #start(isRacing: boolean): Promise<Execution> {
    const { Execution } = await import('./execution.js')
    const { command, env } = this.plan
    this.#before = this.#outputs.snapshot()
    return new Execution({ command, env, cwd: this.workspace.cwd }, this.print, isRacing)
  }

  async #finish(execution: Execution, beatRemote = false): Promise<RunResult> {
    const exitCode = await execution.exitCode
    const reasons: string[] = []
    try {
      if (beatRemote) this.tiers.noteSlow()
      const [earlier, { manifest }] = [this.plan.earlier?.manifest, this.keys]
      reasons.push(...differences(earlier, manifest))
      await this.tiers.report({ type: 'miss', reasons: sharedDifferences(earlier, manifest) })
      const { trouble } = this.tiers
      if (trouble) reasons.push(`the remote cache is ${trouble.state}: ${trouble.cause}`)
      const { key, records, result } = this.#capture(execution, exitCode)
      await this.tiers.store([key], result, { records })
    } catch (error) {
      reasons.push(`not stored: ${messageOf(error)}`)
    }
    return runResult('miss', { exitCode, reasons })
  }

  #capture(
    { printed, startMs }: Execution,
    exitCode: number,
  ): { key: string; records: [string, string][]; result: Result } {
    const durationMs = Date.now() - startMs
    if (exitCode !== 0) throw new Uncacheable(`it failed with exit code ${exitCode}`)
    if (!printed) throw new Uncacheable('it printed over 64 MiB')
    const { produced, namesRoot } = this.#outputs.capture(this.#before, printed)
    const { key, records } = this.keys.afterRun(startMs, namesRoot)
    const changed = this.plan.firstChanged()
    if (changed) throw new Uncacheable(`${this.workspace.nameOf(changed)} changed while it ran`)
    return { key, records, result: { ...produced, durationMs, strongKey: key } }
  }

  /** Rebuilds a hit. The rebuild's outputs stay, and replace the hit in the local cache. */
  async #verify(cached: Omit<Hit, 'printed'>, outcome: Outcome): Promise<RunResult> {
    const execution = await this.#start(false)
    const exitCode = await execution.exitCode
    let differingOutputs = ['(exit code)']
    try {
      if (exitCode === 0) {
        const { key, result } = this.#capture(execution, exitCode)
        differingOutputs = differingFiles(cached.result, result)
        await this.tiers.store([...new Set([cached.key, key])], result, { isShared: false })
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
