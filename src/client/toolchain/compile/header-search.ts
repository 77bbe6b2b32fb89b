import { identityOf } from '../../keys/file-hashes.js'
import { type FileView, joinPath } from '../../keys/file-view.js'
import type { Planning } from '../../keys/plan.js'
import { recall } from '../../keys/recall.js'
import { Uncacheable } from '../../uncacheable.js'
import { type Argument, valuesOf } from '../driver-arguments.js'
import { type Driver, folderOf, type Probe, runProbe } from '../driver-probe.js'
import type { Toolchain } from '../toolchain.js'

export interface SearchDir {
  dir: string
  /** The compiler passes over it today, but its place in the order is not known. */
  isIgnored: boolean
}

/** The folders that are searched for `"a.h"` after the includer's own, and those for `<a.h>`. */
export interface HeaderSearch {
  quoted: SearchDir[]
  angled: SearchDir[]
}

/** Without `./` before it or a slash after it, as a depfile would have it. */
export function plainPath(file: string): string {
  return file.replace(/^(?:\.\/+)+(?=.)/, '').replace(/(?<=.)\/+$/, '')
}

/** Reads what the preprocessor prints for `-v`. */
export function parseHeaderSearch(log: string): HeaderSearch {
  const [, quoted, angled] =
    /#include "\.\.\." search starts here:\n([\s\S]*?)(?:#include <\.\.\.> search starts here:\n([\s\S]*?))?End of search list/.exec(
      log,
    ) ?? []
  if (quoted === undefined)
    throw new Uncacheable('the compiler does not say where it looks for headers')
  const dirsIn = (text: string, line: RegExp, isIgnored: boolean): SearchDir[] =>
    [...text.matchAll(line)].map(([, dir = '']) => ({ dir: plainPath(dir), isIgnored }))
  const listed = /^ (.*?)(?: \(framework directory\))?$/gm
  return {
    quoted: dirsIn(quoted, listed, false),
    angled: [
      ...dirsIn(log, /^ignoring \w+ directory "(.*)"$/gm, true),
      ...dirsIn(angled ?? '', listed, false),
    ],
  }
}

/**
 * Asks the compiler for the folders of a probe, and puts those of `-iquote` and `-I` among `others`
 * before them. These differ from file to file, and asking again would add a fifth to a small compile.
 */
export async function searchHeaders(
  { probe, others, driver }: { probe: Probe; others: readonly Argument[]; driver: Driver },
  toolchain: Toolchain,
  view: FileView,
  planning: Planning,
): Promise<HeaderSearch> {
  const [firstJob = []] = driver.jobs
  const question = [
    'header search',
    [firstJob.filter((word) => !/^-[OWgfDU]/.test(word)), probe.inputSuffix],
    [toolchain.file, toolchain.untranslated, folderOf(probe, toolchain, planning)],
  ]
  const own = await recall(planning, question, async (watch) => {
    for (const file of Object.keys(driver.files)) watch.content(file)
    const flags = probe.flags.filter((flag) => !/^-[cS]$/.test(flag))
    const { log } = await planning.onCore(() =>
      runProbe({ ...probe, flags }, ['-E', '-v', '-w'], toolchain, planning),
    )
    const found = parseHeaderSearch(log)
    for (const { dir } of [...found.quoted, ...found.angled])
      watch.folder(joinPath(planning.workspace.cwd, dir))
    return found
  })

  const known = new Set(own.angled.map(({ dir }) => identityOf(view.stat(dir))))
  const dirsOf = (option: RegExp): SearchDir[] =>
    valuesOf(others, option).map((dir) => {
      const stat = view.stat(dir)
      if (stat?.isFile()) throw new Uncacheable(`${dir} may be a header map`)
      // Naming one of the compiler's own folders does not move it.
      return { dir: plainPath(dir), isIgnored: known.has(identityOf(stat)) }
    })
  return {
    quoted: [...dirsOf(/^-iquote$/), ...own.quoted],
    angled: [...dirsOf(/^-I$/), ...own.angled],
  }
}
