import type fs from 'node:fs'
import { areTexts } from '../../keys/action-keys.js'
import { identityOf } from '../../keys/file-hashes.js'
import type { Absence, FileView } from '../../keys/file-view.js'
import { isWithin, ROOT_MARK, type Workspace } from '../../workspace.js'

/**
 * All that a run found out about the files. Where it is all still true, another run would do the
 * same. Paths are as the tool wrote them, with the mark for the root.
 */
export interface Dependencies {
  read: string[]
  /** Files of which it only asked whether they exist. */
  present: string[]
  absent: [dir: string, entries: string[]][]
  /** A path that it searched, and the other path by which it then named that file. */
  aliases: [searched: string, named: string][]
  /** What else the result depends on. */
  conditions: Condition[]
}

/**
 * - `root`: the result names the checkout.
 * - `name`: it has the name of the checkout's folder.
 * - `modes`: which of the files that were read are executable.
 * - `style`: it has messages, which the locale and the terminal shape.
 * - `times`: the modification times of what was read, which clang checks a precompiled header by.
 * - `copies`: which of the files with the same content the compiler takes for one file.
 * - `expansion`: the preprocessor's output, which has a macro with the root in it.
 * - `tests`: the same, where it tests for headers whose names we could not work out.
 */
export type Condition =
  'root' | 'name' | 'modes' | 'style' | 'times' | 'copies' | 'expansion' | 'tests'

/** Collects dependencies while a run is examined. */
export class Findings {
  readonly read = new Set<string>()
  readonly present = new Set<string>()
  readonly absent: Absence[] = []
  readonly aliases = new Map<string, string>()
  readonly conditions = new Set<Condition>()

  toDependencies({ spelling }: Workspace): Dependencies {
    const marked = (name: string): string =>
      spelling !== '/' && isWithin(spelling, name) ? ROOT_MARK + name.slice(spelling.length) : name
    const absent = new Map<string, Set<string>>()
    for (const [dir, entry] of this.absent)
      absent.set(dir, (absent.get(dir) ?? new Set<string>()).add(entry))
    return {
      read: [...this.read].map(marked),
      present: [...this.present].filter((name) => !this.read.has(name)).map(marked),
      absent: [...absent].map(([dir, entries]) => [marked(dir), [...entries]]),
      aliases: [...this.aliases].map(([searched, named]) => [marked(searched), marked(named)]),
      conditions: [...this.conditions].sort(),
    }
  }
}

export function unmarked(name: string, { spelling }: Workspace): string {
  return name.startsWith(ROOT_MARK) ? spelling + name.slice(ROOT_MARK.length) : name
}

/** The hashes of what is read, if all else that the list says is true here. */
export function contentsOf(
  { read, present, absent, aliases, conditions }: Dependencies,
  view: FileView,
  workspace: Workspace,
): string[] | undefined {
  const statOf = (name: string) => view.stat(unmarked(name, workspace))
  const holds =
    present.every((name) => statOf(name)?.isDirectory() === false) &&
    aliases.every(
      ([searched, named]) => identityOf(statOf(searched)) === identityOf(statOf(named)),
    ) &&
    absent.every(([marked, entries]) => {
      const dir = unmarked(marked, workspace)
      return !entries.some((entry) => view.has(dir, entry))
    })
  if (!holds) return undefined
  const isTimed = conditions.includes('times')
  const mindsModes = conditions.includes('modes')
  const contents: string[] = []
  for (const name of read) {
    const hash = view.hash(unmarked(name, workspace))
    if (!hash) return undefined
    const content = mindsModes && (statOf(name)?.mode ?? 0) & 0o100 ? `${hash}x` : hash
    contents.push(isTimed ? `${content} ${statOf(name)?.mtimeMs}` : content)
  }
  if (!conditions.includes('copies')) return contents
  const stats = read.map(statOf)
  // clang goes by a file's identity, and gcc by its time in seconds.
  const firstAlike = (at: number, aspect: (stat: fs.Stats | undefined) => unknown): number =>
    contents.findIndex(
      (other, one) => other === contents[at] && aspect(stats[one]) === aspect(stats[at]),
    )
  const secondOf = (stat: fs.Stats | undefined) => Math.floor((stat?.mtimeMs ?? 0) / 1000)
  return contents.map((hash, at) => {
    const firsts = [firstAlike(at, identityOf), firstAlike(at, secondOf)]
    return firsts.every((first) => first === at) ? hash : `${hash} ${firsts}`
  })
}

/** The lists in a record. It may come from the server, so what has another form is left out. */
export function parseDependencyLists(record: string | undefined): Dependencies[] {
  try {
    const lists: Dependencies[] = record ? JSON.parse(record).dependencyLists : []
    return lists.filter(
      ({ read, present, absent, aliases, conditions }) =>
        [read, present, conditions].every(areTexts) &&
        aliases.every((pair) => areTexts(pair) && pair.length === 2) &&
        absent.every(([dir, entries]) => areTexts([dir]) && areTexts(entries)),
    )
  } catch {
    return []
  }
}
