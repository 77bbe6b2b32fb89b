/** Reads a link through gcc or clang, with the options that they pass to an ELF linker. */
import { anyOf } from '../../any-of.js'
import { expandArgfiles } from '../../keys/argfiles.js'
import { Uncacheable } from '../../uncacheable.js'
import type { Workspace } from '../../workspace.js'
import { type Argument, parseArguments, valuesOf } from '../driver-arguments.js'

/** What a linker is asked to find and to write. Paths are as they were written. */
export class LinkerRequest {
  inputs: string[] = []
  /** As after `-l`. */
  libraries: string[] = []
  /** Scripts and lists, which it looks for in the current folder and then among the libraries. */
  scripts: string[] = []
  libraryDirs: string[] = []
  /** Where it looks for the libraries that a shared library needs. */
  runtimeDirs: string[] = []
  outputs: string[] = []
  depfile: string | undefined
}

export interface Link extends LinkerRequest {
  arguments: Argument[]
  output: string
  /** Those of the driver's own `-L`, which come before the driver's folders. */
  firstDirs: string[]
  argfiles: string[]
}

const LINKER_INPUT = /\.(?:o|obj|os|lo|a|rlib|so(?:\.[\w.]+)?|lds?|ver|map)$/

const SWITCHES = anyOf(
  '[()EsSxXrqNn] O\\d g B(?:static|dynamic|symbolic[\\w-]*|no-symbolic|group) d[cpny] static shared pie',
  '(?:no-)?(?:as-needed|whole-archive|gc-sections|export-dynamic|relax|fatal-warnings|demangle)',
  '(?:no-)?(?:allow-shlib-undefined|allow-multiple-definition|undefined-version|keep-memory|rosegment)',
  '(?:no-)?(?:copy-dt-needed-entries|eh-frame-hdr|gdb-index|threads|check-sections|dynamic-linker)',
  '(?:no-)?(?:warn-[\\w-]+|print-gc-sections|apply-dynamic-relocs|call-graph-profile-sort)',
  '(?:start|end)-(?:group|lib) (?:push|pop)-state (?:en|dis)able-new-dtags no-undefined no-pie',
  'strip-(?:all|debug) discard-(?:all|locals|none) relocatable emit-relocs [no]magic nostdlib cref',
  'sort-common(?:=\\w+)? build-id(?:=(?!uuid)\\w+)? default-symver gc-keep-exported fix-[\\w-]+',
  '(?:error|warn)-unresolved-symbols print-memory-usage',
  'reduce-memory-overheads color-diagnostics(?:=\\w+)? threads=\\d+',
)
const WITH_TEXT = anyOf(
  '[zehumOy] soname entry undefined wrap defsym init fini hash-style exclude-libs icf sort-section',
  'dynamic-linker unresolved-symbols compress-debug-sections pack-dyn-relocs image-base section-start',
  'T(?:text|data|bss)(?:-segment)? export-dynamic-symbol require-defined orphan-handling thread-count',
  'hash-size',
)
const WITH_SCRIPT = anyOf(
  'T dT script default-script version-script dynamic-list retain-symbols-file just-symbols',
  '(?:symbol|section)-ordering-file export-dynamic-symbol-list',
)
const WITH_PLACE = anyOf('[lLR] library library-path rpath rpath-link Map dependency-file')

/** With `isStrict`, an option that we do not know is refused. A driver's own are trusted. */
export function readLinkerWords(
  words: readonly string[],
  request: LinkerRequest,
  isStrict: boolean,
): void {
  for (let at = 0; at < words.length; at++) {
    const word = words[at] as string
    if (!word.startsWith('-')) {
      if (isStrict) request.inputs.push(word)
      continue
    }
    const bare = word.replace(/^--?/, '')
    const takesValue = (name: string) =>
      [WITH_TEXT, WITH_SCRIPT, WITH_PLACE].some((set) => set.test(name))
    const [, long = '', assigned] = /^([^=]*)(?:=(.*))?$/s.exec(bare) ?? []
    if (SWITCHES.test(bare) && bare !== 'dynamic-linker') continue
    const isJoined =
      !takesValue(long) && /^-(?:[lLTzR].|m(?:elf|aarch64|armelf)|u(?!n[a-z-]{3}))/s.test(word)
    if (!isJoined && !takesValue(long)) {
      if (isStrict)
        throw new Uncacheable(`the linker option ${word} may involve files that the key cannot see`)
      continue
    }
    const name = isJoined ? bare.charAt(0) : long
    const value = isJoined ? bare.slice(1) : (assigned ?? words[++at] ?? '')
    if (WITH_SCRIPT.test(name)) request.scripts.push(value)
    else if (name === 'l' || name === 'library') request.libraries.push(value)
    else if (name === 'L' || name === 'library-path') request.libraryDirs.push(value)
    else if (name === 'Map') request.outputs.push(value)
    else if (name === 'dependency-file') request.depfile = value
    else if (WITH_PLACE.test(name)) request.runtimeDirs.push(...value.split(':'))
  }
}

/** Undefined if the command names nothing to link, or also compiles. */
export function parseLink(args: readonly string[], workspace: Workspace): Link | undefined {
  if (
    !args.some((arg) => LINKER_INPUT.test(arg)) ||
    args.some((arg) => /^-(?:E|MM?|x.*)$/.test(arg))
  )
    return undefined
  const all = parseArguments(args)
  const operands = valuesOf(all, /^$/)
  if (operands.length === 0 || !operands.every((file) => LINKER_INPUT.test(file))) return undefined

  const passed = all.flatMap(({ option, value }) =>
    option.startsWith('-Wl,') ? option.split(',').slice(1) : option === '-Xlinker' ? value : [],
  )
  const { args: words, files: argfiles } = expandArgfiles(passed, workspace)
  const link: Link = {
    ...new LinkerRequest(),
    arguments: all,
    output: valuesOf(all, /^-o$/).at(-1) ?? 'a.out',
    inputs: operands,
    libraries: valuesOf(all, /^-l$/),
    scripts: valuesOf(all, /^-T$/).filter((value) => !/^(?:text|data|bss)\b(?!\.)/.test(value)),
    firstDirs: valuesOf(all, /^-L$/),
    argfiles,
  }
  readLinkerWords(words.filter(Boolean), link, true)
  if ([link.output, ...link.outputs].includes('-')) throw new Uncacheable('it writes to stdout')
  return link
}
