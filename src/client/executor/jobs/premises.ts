import fs from 'node:fs'
import path from 'node:path'
import { lstatOf } from '../../keys/file-hashes.js'
import { type FileView, joinPath } from '../../keys/file-view.js'
import type { Inputs } from '../../keys/inputs.js'
import { isProgram, searchPathOf } from '../../keys/tool.js'
import { isWithin, ROOT_MARK, type Workspace } from '../../workspace.js'

const MAX_LINKS = 40

export interface HeldFile {
  /** Its path here. */
  file: string
  hash: string
  sizeBytes: number
  mode: number
}

/** What must be true of a path on the worker. Each is a function of the worker's script. */
export type Check =
  | ['has_file' | 'has_folder' | 'has_program' | 'lacks_file' | 'lacks_folder', path: string]
  | ['lacks_program', path: string]
  | ['has_entries' | 'links_to' | 'is_same_as', path: string, value: string]

/** The way that the system takes along a path. */
interface Walk {
  /** From the root: where it ends. Undefined if it leaves the root, or never enters it. */
  end: string | undefined
  folders: string[]
  links: [name: string, target: string][]
}

/**
 * All that a key says of the files. What lies in the root is sent to the worker, with the folders
 * and links that lead to it. The rest is the worker's own, and must prove to be the same. Names are
 * as the tool writes them.
 */
export class Premises {
  /** By their name from the root. */
  readonly sent = new Map<string, HeldFile>()
  readonly folders = new Set<string>()
  readonly links = new Map<string, string>()
  /** By their name on the worker. */
  readonly proven = new Map<string, HeldFile>()
  readonly checks = new Map<string, Check>()
  readonly #walks = new Map<string, Walk>()

  constructor(
    private readonly view: FileView,
    private readonly workspace: Workspace,
  ) {
    if (workspace.root === '/' || !isWithin(workspace.root, workspace.cwd))
      throw new Error('the current folder is not in a root of its own')
    this.addFolder(workspace.spelled(workspace.nameOf(workspace.cwd)))
  }

  addFile(name: string): void {
    const [hash, stat] = [this.view.hash(name), this.view.stat(name)]
    if (!hash || !stat) throw new Error(`${name} is gone, or is no ordinary file`)
    const held = { file: this.view.pathOf(name), hash, sizeBytes: stat.size, mode: stat.mode }
    const end = this.#follow(name)
    if (end === undefined) this.proven.set(this.#onWorker(name), held)
    else this.sent.set(end, held)
  }

  /** A file whose content does not matter. */
  addPresent(name: string): void {
    if (this.#follow(name) === undefined) this.#check('has_file', name)
    else this.addFile(name)
  }

  /** The worker has nothing in the root that we have not sent, so there it needs no check. */
  addAbsent(dir: string, entry: string): void {
    const name = joinPath(dir, entry.replace(/\/$/, ''))
    if (this.#follow(dir) === undefined || this.#follow(name) === undefined)
      this.#check(entry.endsWith('/') ? 'lacks_folder' : 'lacks_file', name)
  }

  /** Makes it on the worker if it is here and in the root. Returns whether it is in the root. */
  addFolder(name: string): boolean {
    return this.#follow(name) !== undefined
  }

  /** The same, and outside the root it must exist there if and only if it does here. */
  addFolderOrAbsence(name: string): void {
    if (!this.addFolder(name))
      this.#check(this.view.stat(name)?.isDirectory() ? 'has_folder' : 'lacks_folder', name)
  }

  addAlias(searched: string, named: string): void {
    if ([searched, named].map((name) => this.#follow(name)).includes(undefined))
      this.#check('is_same_as', searched, this.#onWorker(named))
  }

  /** The program that a command starts, and that none comes before it. Returns its path. */
  addProgram(command: string, env: { PATH?: string }): string {
    for (const dir of command.includes('/') ? ['.'] : searchPathOf(env)) {
      const name = joinPath(dir, command)
      const isFound = isProgram(this.view.pathOf(name))
      if (this.#follow(name) === undefined)
        this.#check(isFound ? 'has_program' : 'lacks_program', name)
      if (!isFound) continue
      this.addFile(name)
      return this.view.pathOf(name)
    }
    throw new Error(`${command} was not found`)
  }

  /** The inputs of a manifest. */
  addDescribed(inputs: Inputs): void {
    for (const [described, kind] of Object.entries(inputs)) {
      const name = this.workspace.spelled(described).replace(/(?<=.)\/$/, '')
      if (kind.startsWith('link ')) {
        if (this.#follow(path.dirname(name)) === undefined)
          this.#check('links_to', name, kind.slice('link '.length))
      } else if (kind === 'absent') {
        for (const slash of ['', '/'])
          this.addAbsent(path.dirname(name), path.basename(name) + slash)
      } else if (kind !== 'folder') {
        this.addFile(name)
        if (kind.endsWith('x') && this.#follow(name) === undefined) this.#check('has_program', name)
      } else if (!this.addFolder(name)) {
        this.#check('has_entries', name, String(fs.readdirSync(name).length))
      }
    }
  }

  isInRoot(name: string): boolean {
    return this.#walk(name).end !== undefined
  }

  /** Whether the worker has found by this name what is here. */
  covers(name: string): boolean {
    const { end, folders, links } = this.#walk(name)
    if (end === undefined) return this.proven.has(this.#onWorker(name))
    return (
      this.sent.has(end) &&
      folders.every((one) => this.folders.has(one)) &&
      links.every(([one]) => this.links.has(one))
    )
  }

  /** The first file that no longer has the content that the worker had. */
  firstChanged(now: FileView): string | undefined {
    const all = [...this.sent.values(), ...this.proven.values()]
    return all.find(({ file, hash }) => now.hash(file) !== hash)?.file
  }

  #check(kind: Check[0], name: string, ...more: string[]): void {
    const check = [kind, this.#onWorker(name), ...more] as Check
    this.checks.set(check.join('\0'), check)
  }

  #onWorker(name: string): string {
    const { spelling } = this.workspace
    if (isWithin(spelling, name)) return ROOT_MARK + name.slice(spelling.length)
    return name.startsWith('/') ? name : `./${name}`
  }

  /** Notes the folders and links on the way. */
  #follow(name: string): string | undefined {
    const { end, folders, links } = this.#walk(name)
    for (const folder of folders) this.folders.add(folder)
    for (const [link, target] of links) this.links.set(link, target)
    return end
  }

  #walk(name: string): Walk {
    const walk = this.#walks.get(name) ?? this.#walkAnew(name)
    this.#walks.set(name, walk)
    return walk
  }

  #walkAnew(name: string): Walk {
    const { root, cwd } = this.workspace
    const walk: Walk = { end: undefined, folders: [], links: [] }
    let [at, steps] = [cwd, [] as string[]]
    const turnTo = (target: string): boolean => {
      if (target.startsWith('/')) return false
      steps = [...target.split('/'), ...steps]
      return true
    }
    const turnToAny = (target: string): boolean => {
      if (!isWithin(ROOT_MARK, target)) return turnTo(target)
      at = root
      return turnTo(`.${target.slice(ROOT_MARK.length)}`)
    }
    if (!turnToAny(this.#onWorker(name))) return walk
    for (let step = steps.shift(); step !== undefined; step = steps.shift()) {
      if (step === '..' && at === root) return walk
      const next = path.join(at, step)
      const stat = /^\.{0,2}$/.test(step) ? undefined : lstatOf(next)
      const nameInRoot = this.workspace.nameOf(next)
      if (stat?.isSymbolicLink()) {
        const written = fs.readlinkSync(next)
        const target = written.startsWith('/') ? this.#onWorker(written) : written
        if (walk.links.push([nameInRoot, target]) > MAX_LINKS)
          throw new Error(`${name} leads through too many links`)
        if (!turnToAny(target)) return walk
        continue
      }
      at = next
      if (stat?.isDirectory()) walk.folders.push(nameInRoot)
    }
    return { ...walk, end: this.workspace.nameOf(at) }
  }
}
