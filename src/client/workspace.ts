import fs from 'node:fs'
import path from 'node:path'
import { identityOf, statOrNothing } from './keys/file-hashes.js'

/** Stands for the root in keys and in stored text. */
export const ROOT_MARK = '/@aria-root@'

/** A path starts a word, or follows an option such as -I, an @ or a colour code. */
const PATH_START = String.raw`(?<=(?:^|[^\w./+@\x80-\uffff-])(?:-[A-Za-z]+|@)?|\x1b\[[\d;]*[mK])`
const ABSOLUTE_PATH = /(?:^(?:-[A-Za-z]+|@)?|[=,])(\/[^=,]*)/

function gitRoot(dir: string): string | undefined {
  if (fs.existsSync(`${dir}/.git`)) return dir
  return path.dirname(dir) === dir ? undefined : gitRoot(path.dirname(dir))
}

export function isWithin(dir: string, file: string): boolean {
  return file === dir || file.startsWith(dir.endsWith('/') ? dir : `${dir}/`)
}

/** Puts the mark wherever a path in the text starts with `root`. */
export function markRoot(text: string, root: string, mark = ROOT_MARK): string {
  if (root === '/' || !text.includes(root)) return text
  const literal = root.replace(/[^\w/]/g, '\\$&')
  return text.replace(new RegExp(`${PATH_START}${literal}(?![\\w.+@-])`, 'g'), mark)
}

/** Where a command runs, and the root whose own place must not matter. */
export class Workspace {
  /** Without links, as is `root`. */
  readonly cwd: string
  readonly root: string
  /** The current folder as the caller's shell has it, which may be through a link. */
  readonly pwd: string
  /** The root as the command writes it, which may be through a link too. */
  readonly spelling: string
  /** Every path by which the command may know where it is. */
  readonly spellings: readonly string[]

  constructor(cwd: string, root?: string, command: readonly string[] = [], pwd?: string) {
    this.cwd = fs.realpathSync.native(cwd)
    this.root = root
      ? fs.realpathSync.native(path.resolve(this.cwd, root))
      : (gitRoot(this.cwd) ?? this.cwd)
    this.pwd = pwd?.startsWith('/') && areSame(pwd, this.cwd) ? pwd : this.cwd

    const written = command.flatMap((word) => ABSOLUTE_PATH.exec(word)?.[1] ?? [])
    const isWrittenPlainly = written.some((file) => isWithin(this.root, file))
    const inPwd = this.pwd === this.cwd ? undefined : this.#linkToRootIn([this.pwd])
    this.spelling = isWrittenPlainly
      ? this.root
      : (this.#linkToRootIn(written) ?? inPwd ?? this.root)
    const byShell = this.pwd === this.cwd ? this.root : (inPwd ?? this.pwd)
    this.spellings = [...new Set([this.root, this.spelling, byShell])]
  }

  /** An absolute path. `..` is left to the system, since the folder before it may be a link. */
  locate(file: string, from = this.cwd): string {
    const written = file.startsWith('/') ? file : `${from}/${file}`
    const joined = isWithin(this.spelling, written)
      ? this.root + written.slice(this.spelling.length)
      : written
    if (!/\/(?:[./]|$)/.test(joined)) return joined
    if (!/(^|\/)\.\.(\/|$)/.test(file)) return path.resolve(joined)
    const upTo = `${joined}/`.lastIndexOf('/../') + 3
    try {
      return path.join(fs.realpathSync.native(joined.slice(0, upTo)), joined.slice(upTo))
    } catch {
      return joined
    }
  }

  /** How an absolute path is written in keys and results: from the root, if it is under it. */
  nameOf(file: string): string {
    if (!isWithin(this.root, file)) return file
    return file.slice(this.root.length).replace(/^\//, '') || '.'
  }

  /** The path for such a name, as the command would write it. */
  spelled(name: string): string {
    return name.startsWith('/') ? name : path.join(this.spelling, name)
  }

  withoutRoot(text: string): string {
    return markRoot(text, this.spelling)
  }

  /** The same for text of our own, which may have the root without its links. */
  withoutAnyRoot(text: string): string {
    return markRoot(this.withoutRoot(text), this.root)
  }

  namesRoot(text: string): boolean {
    return this.spellings.some((spelling) => text.includes(spelling))
  }

  /** Whether all compilers write the root alike in depfiles and messages, and can map it. */
  get hasOrdinaryRoot(): boolean {
    return this.spellings.every((one) => /^\/[\w/.+@~,()&%' #$\u00a0-\uffff-]+$/.test(one))
  }

  #linkToRootIn(files: readonly string[]): string | undefined {
    const tried = new Set<string>()
    for (const file of files) {
      let dir = ''
      for (const name of file.split('/').slice(1)) {
        if (/^\.{0,2}$/.test(name)) break
        dir += `/${name}`
        if (!tried.has(dir) && !isWithin(dir, this.root) && areSame(dir, this.root)) return dir
        tried.add(dir)
      }
    }
    return undefined
  }
}

function areSame(a: string, b: string): boolean {
  return a === b || identityOf(statOrNothing(a)) === identityOf(statOrNothing(b))
}
