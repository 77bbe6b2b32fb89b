import { messageOf } from '../errors.js'
import type { RunResult } from './cached-run.js'
import { Computations, type Computed, type ComputeOptions } from './computations.js'
import { FileHashes } from './keys/file-hashes.js'
import { lastingMemory } from './keys/lasting-memory.js'
import { keyOf } from './keys/manifest.js'
import type { Action } from './keys/plan.js'
import { keyTargets, type Target, type TargetKeys } from './keys/target-keys.js'
import { type BuildCacheOptions, planningOf, tiersOf } from './options.js'
import { planAction } from './plan-action.js'
import { ProcessCaller } from './process/process-caller.js'
import { runAction } from './run-action.js'
import type { Tiers } from './tiers/tiers.js'
import { Workspace } from './workspace.js'

/** A local cache with an optional shared one behind it, for commands and for a graph of targets. */
export class BuildCache {
  readonly #workspace: Workspace
  readonly #tiers: Tiers
  readonly #computations: Computations
  readonly #options: BuildCacheOptions
  readonly #memory = lastingMemory()

  constructor(options: BuildCacheOptions = {}) {
    this.#tiers = tiersOf(options)
    this.#workspace = new Workspace(options.cwd ?? process.cwd(), options.root)
    this.#computations = new Computations(this.#workspace, this.#tiers)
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
      const { keys, memo } = await planAction(
        action,
        planningOf(action, this.#options, caller, local, this.#memory),
      )
      const key = await keys.publicKey()
      memo.save(() => keys.manifest(key), key)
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
  computeIfAbsent(
    key: string | TargetKeys,
    outputs: readonly string[],
    produce: () => unknown,
    options: ComputeOptions = {},
  ): Promise<Computed> {
    return this.#computations.compute(key, outputs, produce, options)
  }

  /**
   * Waits for the uploads of this and earlier runs. Resolves to what went wrong, and never rejects.
   */
  async flush(): Promise<string[]> {
    const { flush } = await import('./tiers/sender.js')
    return flush(this.#tiers.local, this.#tiers.remote).catch((error) => [messageOf(error)])
  }
}
