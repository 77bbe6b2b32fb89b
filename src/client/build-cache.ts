import { messageOf } from '../errors.js'
import type { RunResult } from './cached-run.js'
import { FileHashes } from './keys/file-hashes.js'
import { lastingMemory } from './keys/lasting-memory.js'
import { keyOf, MANIFEST_VERSION } from './keys/manifest.js'
import type { Action } from './keys/plan.js'
import { keyTargets, strongKey, type Target, type TargetKeys } from './keys/target-keys.js'
import { type BuildCacheOptions, planningOf, tiersOf } from './options.js'
import { Outputs } from './outputs.js'
import { planAction } from './plan-action.js'
import { ProcessCaller } from './process/process-caller.js'
import { runAction } from './run-action.js'
import type { Tiers } from './tiers/tiers.js'
import { Workspace } from './workspace.js'

export interface ComputeOptions {
  /** With false, a target without a result for its strong key takes the latest for its weak key. */
  strict?: boolean
}

export interface Computed {
  source: 'local' | 'remote' | 'produced'
  /**
   * The strong key that the outputs were built for. After a weak hit it is not the target's own.
   */
  strongKey: string
}

const SILENCE = { stdout: Buffer.alloc(0), stderr: Buffer.alloc(0) }

/** A local cache with an optional shared one behind it, for commands and for a graph of targets. */
export class BuildCache {
  readonly #workspace: Workspace
  readonly #tiers: Tiers
  readonly #options: BuildCacheOptions
  readonly #memory = lastingMemory()
  /** For each target that was computed here: the strong key of the outputs that it really has. */
  readonly #realKeys = new Map<string, string>()

  constructor(options: BuildCacheOptions = {}) {
    this.#tiers = tiersOf(options)
    this.#workspace = new Workspace(options.cwd ?? process.cwd(), options.root)
    this.#options = { ...options, cwd: this.#workspace.cwd, root: this.#workspace.root }
  }

  /** Runs a command, or restores its result. It prints to this process's stdout and stderr. */
  run(action: Action): Promise<RunResult> {
    const caller = new ProcessCaller(this.#tiers.local, { cwd: this.#workspace.cwd })
    return runAction(action, this.#options, caller, this.#tiers, this.#memory).finally(() =>
      caller.close(),
    )
  }

  /** A command's key. It throws, with the reason, if the command cannot be cached. */
  async key(action: Action): Promise<string> {
    const { local } = this.#tiers
    const caller = new ProcessCaller(local, { cwd: this.#workspace.cwd })
    try {
      const planning = planningOf(action, this.#options, caller, local, this.#memory)
      const { keys } = await planAction(action, planning)
      const key = await keys.publicKey()
      keys.saveMemo(key)
      return key
    } finally {
      caller.close()
    }
  }

  /** The strong and weak key of each target, by name. */
  targetKeys(targets: readonly Target[]): Map<string, TargetKeys> {
    const { local } = this.#tiers
    const memoId = keyOf({ targetsIn: this.#workspace.root })
    const earlier = local.readRecord('memo', memoId)
    const hashes = new FileHashes(earlier === undefined ? {} : JSON.parse(earlier))
    const keys = keyTargets(targets, this.#workspace, hashes)
    const memo = JSON.stringify(hashes.memo)
    if (memo !== earlier) local.writeRecord('memo', memoId, memo)
    return keys
  }

  /**
   * Restores `outputs` from a cache, or has `produce` make them and stores them. Of all processes
   * that share the local cache, one at a time produces for a key. A key is any text, or a target's
   * keys.
   */
  async computeIfAbsent(
    key: string | TargetKeys,
    outputs: readonly string[],
    produce: () => unknown,
    { strict = true }: ComputeOptions = {},
  ): Promise<Computed> {
    const [tiers, workspace] = [this.#tiers, this.#workspace]
    const files = outputs.map((file) => workspace.locate(file))
    const products = new Outputs(files, { workspace, local: tiers.local })
    const strong =
      typeof key === 'string' ? keyOf({ version: MANIFEST_VERSION, key }) : this.#keyAsBuilt(key)
    const weak = typeof key === 'string' ? [] : [key.weak]

    const { withLock } = await import('./tiers/lock.js')
    return withLock([`${tiers.local.base}/locks/${strong}`], async () => {
      let computed = await this.#restore(strong, products)
      for (const weakKey of strict ? [] : weak)
        computed ??= await this.#restore(weakKey, products, true)
      if (!computed) {
        products.noteEarlier()
        const startMs = Date.now()
        await produce()
        const produced = await products.produced(SILENCE)
        const durationMs = Date.now() - startMs
        await tiers.store([strong, ...weak], { ...produced, durationMs, strongKey: strong })
        computed = { source: 'produced', strongKey: strong }
      }
      if (typeof key !== 'string') this.#realKeys.set(key.strong, computed.strongKey)
      await tiers.startChores()
      return computed
    })
  }

  /** Waits for the uploads of this and earlier runs. Resolves to what went wrong, and never rejects. */
  async flush(): Promise<string[]> {
    const { flush } = await import('./tiers/sender.js')
    return flush(this.#tiers.local, this.#tiers.remote).catch((error) => [messageOf(error)])
  }

  /** What is built against a weak hit must not be stored as if its dependencies were up to date. */
  #keyAsBuilt({ weak, dependencies }: TargetKeys): string {
    return strongKey(
      weak,
      dependencies.map(({ strong }) => this.#realKeys.get(strong) ?? strong),
    )
  }

  /** For the latest result the server is asked first, since another machine may have a newer one.
   * While our own uploads are waiting, ours is the newer. */
  async #restore(
    key: string,
    outputs: Outputs,
    wantsLatest = false,
  ): Promise<Computed | undefined> {
    const tiers = this.#tiers
    const restored = (source: Computed['source']): Computed | undefined => {
      const hit = tiers.restore([key], outputs)
      return hit && { source, strongKey: hit.result.strongKey }
    }
    const asksFirst = wantsLatest && !(await tiers.hasUnsent())
    return (
      (asksFirst ? undefined : restored('local')) ??
      restored((await tiers.fetch([key], outputs)) ? 'remote' : 'local')
    )
  }
}
