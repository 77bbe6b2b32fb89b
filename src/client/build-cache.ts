import path from 'node:path'
import { homeDir } from '../config/home.js'
import { messageOf } from '../errors.js'
import type { RunResult } from './cached-run.js'
import { Computations, type Computed, type ComputeOptions } from './computations.js'
import { FileHashes } from './keys/file-hashes.js'
import { keyOf } from './keys/manifest.js'
import type { Action } from './keys/plan.js'
import { keyTargets, type Target, type TargetKeys } from './keys/target-keys.js'
import { planWithMemo, runAction, saveMemo } from './run-action.js'
import { LocalCache } from './tiers/local-cache.js'
import { Tiers } from './tiers/tiers.js'
import { Workspace } from './workspace.js'

export interface BuildCacheOptions {
  /** The local cache. The default is `~/.aria_cache`. */
  dir?: string
  /** Its size. The default is 10 GiB. */
  maxBytes?: number
  /** The server's URL, with any namespace. */
  remote?: string
  token?: string
  /** Never upload a result. */
  readonly?: boolean
  /** The share of `run`'s hits to rebuild and compare, from 0 to 1. */
  verify?: number
  /** Where commands run, and where paths start from. The default is the process's. */
  cwd?: string
  /** The default is the git root above `cwd`, or else `cwd`. */
  root?: string
}

export function localCacheOf({ dir, maxBytes = 10 * 2 ** 30 }: BuildCacheOptions): LocalCache {
  return new LocalCache(path.resolve(dir ?? path.join(homeDir(), '.aria_cache')), maxBytes)
}

/** A local cache with an optional shared one behind it, for commands and for a graph of targets. */
export class BuildCache {
  readonly #workspace: Workspace
  readonly #tiers: Tiers
  readonly #computations: Computations
  readonly #verifyShare: number

  constructor(options: BuildCacheOptions = {}) {
    const { remote: url, token, readonly = false, verify = 0 } = options
    if (url !== undefined && !(/^https?:\/\//.test(url) && URL.canParse(url))) {
      throw new TypeError('the remote cache must be an http:// or https:// URL')
    }
    this.#workspace = new Workspace(options.cwd ?? process.cwd(), options.root)
    this.#tiers = new Tiers(
      localCacheOf(options),
      url === undefined ? undefined : { url, token },
      readonly,
    )
    this.#computations = new Computations(this.#workspace, this.#tiers)
    this.#verifyShare = verify
  }

  /** Runs a command, or restores its result. It prints to this process's stdout and stderr. */
  run(action: Action): Promise<RunResult> {
    return runAction(action, this.#workspace, this.#tiers, Math.random() < this.#verifyShare)
  }

  /** A command's key. It throws, with the reason, if the command cannot be cached. */
  async key(action: Action): Promise<string> {
    const plan = await planWithMemo(action, this.#workspace, this.#tiers.local)
    saveMemo(plan, this.#tiers.local)
    return keyOf(plan.manifest)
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
