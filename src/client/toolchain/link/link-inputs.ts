import path from 'node:path'
import { identityOf } from '../../keys/file-hashes.js'
import { type FileView, joinPath } from '../../keys/file-view.js'
import { Uncacheable } from '../../uncacheable.js'
import type { Workspace } from '../../workspace.js'
import { Findings } from '../compile/dependencies.js'
import { plainPath } from '../compile/header-search.js'
import type { LinkerRequest } from './link-command.js'
import { examineLinkerFile } from './linker-files.js'

export interface LinkSearch {
  /** With all the folders of `-L`, in their order. */
  request: LinkerRequest
  sysroot: string
  /** The folders that the linker tries after those. */
  builtInDirs(): Promise<string[]>
}

/** The files that `-l` may stand for, the preferred one first. */
export function fileNamesOf(library: string): string[] {
  return library.startsWith(':') ? [library.slice(1)] : [`lib${library}.so`, `lib${library}.a`]
}

/**
 * Retraces a linker's searches for the files that it says it read, to find every place where
 * another library or script would have been taken instead.
 */
export async function linkInputs(
  listed: readonly string[],
  { request, sysroot, builtInDirs }: LinkSearch,
  view: FileView,
  workspace: Workspace,
): Promise<Findings> {
  const findings = new Findings()
  const identify = (file: string): string => identityOf(view.stat(file))
  for (const file of listed) findings.read.add(plainPath(file))
  const listedAs = new Map([...findings.read].map((file) => [identify(file), file]))
  const explained = new Set<string>()
  const inSysroot = (dir: string): string =>
    plainPath(dir.replace(/^(?:=|\$SYSROOT)/, () => sysroot))

  const note = (file: string): boolean => {
    const name = listedAs.get(identify(file))
    if (name === undefined) findings.read.add(file)
    else if (!findings.read.has(file)) findings.aliases.set(file, name)
    explained.add(identify(file))
    return name !== undefined
  }
  /** Notes each place up to the one that was read. One before it may have a library for another CPU. */
  const search = (names: readonly string[], dirs: readonly string[]): boolean =>
    dirs.some((dir) => {
      const found = names.flatMap((name) => view.find(inSysroot(dir), name, findings.absent) ?? [])
      // Whether the archive is there does not matter where the shared library was taken.
      const [first, second] = found
      if (first && second && listedAs.has(identify(first)) && !listedAs.has(identify(second)))
        return note(first)
      return found.map(note).includes(true)
    })

  const wanted = [
    ...request.libraries.map((library) => ({
      names: fileNamesOf(library),
      before: [] as string[],
    })),
    ...request.scripts.map((script) => ({ names: [script], before: ['.'] })),
  ]
  const scriptDirs: string[] = []
  const runtimeDirs = new Set(request.runtimeDirs)
  for (const file of request.inputs) note(plainPath(file))
  // A Set also visits what is added to it on the way.
  for (const file of findings.read) {
    const { hasLtoCode, runPaths, members, words, searchDirs } = view.finding(
      file,
      'linked',
      examineLinkerFile,
    )
    if (hasLtoCode) throw new Uncacheable(`${file} has code for link-time optimization`)
    if (
      [...runPaths, ...members, ...words, ...searchDirs].some((name) => workspace.namesRoot(name))
    )
      findings.conditions.add('root')
    for (const member of members) note(joinPath(path.dirname(file), member))
    for (const dir of runPaths)
      runtimeDirs.add(dir.replace(/\$\{?ORIGIN\}?/, () => path.dirname(file)))
    scriptDirs.push(...searchDirs)
    for (const word of words.filter((one) => one !== 'AS_NEEDED')) {
      const rooted = [inSysroot(word), sysroot + word].find(
        (one) => /^[/=$]/.test(word) && listedAs.has(identify(one)),
      )
      if (rooted) note(rooted)
      else if (word.startsWith('-l')) wanted.push({ names: fileNamesOf(word.slice(2)), before: [] })
      else wanted.push({ names: [word], before: [path.dirname(file), '.'] })
    }
  }

  let lastDirs: string[] | undefined
  const searchOn = async (names: readonly string[]): Promise<void> => {
    lastDirs ??= [...(await builtInDirs()), ...scriptDirs]
    for (const dir of lastDirs) search(names, [dir])
  }
  for (const { names, before } of wanted) {
    // Linkers differ in which of the first places they try.
    for (const dir of before) search(names, [dir])
    if (!search(names, request.libraryDirs)) await searchOn(names)
  }
  // What is left are the libraries that other libraries need, which GNU ld checks symbols against,
  // and those that an object asks lld for, which that finds as it does for `-l`.
  for (const [identity, file] of listedAs) {
    if (explained.has(identity)) continue
    const [, library] = /^lib(.+)\.(?:a|so)$/s.exec(path.basename(file)) ?? []
    const names = library ? fileNamesOf(library) : [path.basename(file)]
    for (const dir of [...runtimeDirs, ...request.libraryDirs]) search(names, [dir])
    await searchOn(names)
  }
  return findings
}
