import { rewritableKey } from '../../content/rewritable-key.js'
import type { Workspace } from '../workspace.js'
import type { FileHashes } from './file-hashes.js'
import { describeInputs } from './inputs.js'
import { keyOf, MANIFEST_VERSION } from './manifest.js'

/** A node of a build graph. */
export interface Target {
  name: string
  /** Its own files and folders. */
  inputs?: readonly string[]
  /** Any JSON that decides its result, such as its commands and tool versions. */
  config?: unknown
  /** The names of its build dependencies. */
  dependencies?: readonly string[]
}

export interface TargetKeys {
  /** Covers the target and its dependencies' strong keys. */
  readonly strong: string
  /** Covers the target and only the names of its dependencies. */
  readonly weak: string
  readonly dependencies: readonly TargetKeys[]
}

export function strongKey(weak: string, dependencyKeys: readonly string[]): string {
  return keyOf({ version: MANIFEST_VERSION, weak, dependencyKeys })
}

/** Keys every target. Throws for a cycle, an unknown dependency or a name that is used twice. */
export function keyTargets(
  targets: readonly Target[],
  workspace: Workspace,
  hashes: FileHashes,
): Map<string, TargetKeys> {
  const byName = new Map(targets.map((target) => [target.name, target]))
  if (byName.size < targets.length) throw new Error('two targets have the same name')
  const keys = new Map<string, TargetKeys>()
  const entered = new Set<string>()
  const dependenciesOf = (target: Target): string[] => [...new Set(target.dependencies)].sort()

  // A stack of our own, since a chain of dependencies can be deeper than the call stack.
  const pending = [...targets]
  for (let target = pending.at(-1); target; target = pending.at(-1)) {
    const { name, config, inputs = [] } = target
    const names = dependenciesOf(target)
    const unkeyed = names.filter((dependency) => !keys.has(dependency))
    entered.add(name)
    for (const dependency of unkeyed) {
      const next = byName.get(dependency)
      if (!next) throw new Error(`${name} depends on the unknown target ${dependency}`)
      if (entered.has(dependency))
        throw new Error(`${name} and ${dependency} are in a dependency cycle`)
      pending.push(next)
    }
    if (unkeyed.length > 0) continue
    pending.pop()
    if (keys.has(name)) continue
    const own = {
      version: MANIFEST_VERSION,
      platform: `${process.platform}-${process.arch}`,
      name,
      config: JSON.parse(JSON.stringify(config ?? null)),
      inputs: describeInputs(
        inputs.map((file) => workspace.locate(file)),
        workspace,
        hashes,
      ),
      dependencies: names,
    }
    const weak = rewritableKey(keyOf(own))
    const dependencies = names.map((dependency) => keys.get(dependency) as TargetKeys)
    keys.set(name, {
      weak,
      strong: strongKey(
        weak,
        dependencies.map(({ strong }) => strong),
      ),
      dependencies,
    })
  }
  return keys
}
