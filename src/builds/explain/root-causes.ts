/** Follows changed dependencies back, so that many misses read as a few causes and their counts. */
import type { Cause, Summary } from '../schemas/builds.js'

const MAX_LISTED = 50
const MAX_NAMED_TARGETS = 3
/** For one target. They bound the work where everything has changed. */
const MAX_ROOTS = 16
const MAX_KEPT_CAUSES = 20_000

interface Root {
  cause: Cause
  misses: number
  targets: string[]
}

interface Source {
  roots: Root[]
  /** The targets whose changed outputs it takes. */
  dependencies: string[]
}

function firstOf<Item>(...lists: Item[][]): Item[] {
  const first = new Set<Item>()
  for (const list of lists) for (const item of list) if (first.size < MAX_ROOTS) first.add(item)
  return [...first]
}

export class RootCauses {
  readonly #roots = new Map<string, Root>()
  readonly #targets = new Map<string, Source>()
  /** The misses that have a changed dependency, which are counted at the end. */
  readonly #followers: Source[] = []

  add(target: string, causes: readonly Cause[]): void {
    const own = causes.filter(({ kind }) => kind !== 'dependency')
    const roots = firstOf(own.map((cause) => this.#rootOf(cause, target)))
    const dependencies = firstOf(causes.flatMap((cause) => cause.target ?? []))
    if (dependencies.length > 0) this.#followers.push({ roots, dependencies })
    else for (const root of roots) root.misses++
    const known = this.#targets.get(target)
    this.#targets.set(target, {
      roots: known ? firstOf(known.roots, roots) : roots,
      dependencies: known ? firstOf(known.dependencies, dependencies) : dependencies,
    })
  }

  /** Call it once, after the last miss. */
  summary(): Pick<Summary, 'rootCauses' | 'rootCauseCount'> {
    const resolved = new Map<string, Root[]>()
    for (const { roots, dependencies } of this.#followers) {
      const inherited = dependencies.map((target) => this.#resolve(target, resolved))
      for (const root of firstOf(roots, ...inherited)) root.misses++
    }
    const all = [...this.#roots.values()].filter(({ misses }) => misses > 0)
    all.sort((a, b) => b.misses - a.misses)
    return { rootCauses: all.slice(0, MAX_LISTED), rootCauseCount: all.length }
  }

  /** With a stack of its own, since a chain of targets can be longer than the call stack. */
  #resolve(wanted: string, resolved: Map<string, Root[]>): Root[] {
    const opened = new Set<string>()
    for (const stack = [wanted]; stack.length > 0; ) {
      const target = stack.at(-1) as string
      const { roots = [], dependencies = [] } = this.#targets.get(target) ?? {}
      if (!resolved.has(target) && !opened.has(target)) {
        opened.add(target)
        stack.push(...dependencies.filter((one) => !resolved.has(one) && !opened.has(one)))
        continue
      }
      stack.pop()
      if (resolved.has(target)) continue
      const all = firstOf(roots, ...dependencies.map((one) => resolved.get(one) ?? []))
      // It has hit, with other outputs than the compared run had: the trail ends there.
      resolved.set(
        target,
        all.length > 0 ? all : [this.#rootOf({ kind: 'dependency', target }, target)],
      )
    }
    return resolved.get(wanted) ?? []
  }

  #rootOf(given: Cause, target: string): Root {
    const isNameless =
      this.#roots.size >= MAX_KEPT_CAUSES && !this.#roots.has(JSON.stringify(given))
    const cause = isNameless ? { kind: given.kind } : given
    const id = JSON.stringify(cause)
    const root = this.#roots.get(id) ?? { cause, misses: 0, targets: [] }
    this.#roots.set(id, root)
    if (root.targets.length < MAX_NAMED_TARGETS && !root.targets.includes(target))
      root.targets.push(target)
    return root
  }
}
