import fs from 'node:fs'
import { blake3Of } from '../../content/blake3.js'
import { orUndefined } from '../../errors.js'
import { lstatOf } from '../keys/file-hashes.js'
import { isSpecial, joinPath } from '../keys/file-view.js'
import { portable } from '../keys/named-variables.js'
import type { Planning } from '../keys/plan.js'
import { isWithin } from '../workspace.js'

interface Surveyed {
  stat: fs.Stats | undefined
  hash?: string
  target?: string
  /** By name: strace's word for the type. */
  entries?: Map<string, string>
}

export const ABSENT = 'absent'
const NOTHING: Surveyed = { stat: undefined }

export function typeOf(entry: fs.Dirent | fs.Stats | undefined): string {
  if (entry?.isFile()) return 'REG'
  return entry?.isDirectory() ? 'DIR' : entry?.isSymbolicLink() ? 'LNK' : ''
}

/** The files in the state that a command starts from. Each is looked at once, without following a link. */
export class Survey {
  readonly #files = new Map<string, Surveyed>()
  #frozen: readonly string[] = []

  constructor(private readonly planning: Planning) {}

  /** Takes in all that is at these paths now, since a run is about to change it. */
  freeze(files: readonly string[]): void {
    const visit = (file: string): void => {
      this.hash(file)
      this.targetOf(file)
      for (const name of this.#entriesOf(file)?.keys() ?? []) visit(joinPath(file, name))
    }
    for (const file of files) visit(file)
    this.#frozen = files
  }

  /** Whether it is one of the frozen paths itself, and was a file or nothing. */
  isFrozenFile(file = ''): boolean {
    return this.#frozen.includes(file) && (this.stat(file)?.isFile() ?? true)
  }

  isFrozen(file: string): boolean {
    return this.#frozen.some((one) => isWithin(one, file))
  }

  /** For what a run has shown of an earlier state. */
  assumeAbsent(file: string): void {
    this.#files.set(file, NOTHING)
  }

  assumeEntries(dir: string, entries: Map<string, string>): void {
    this.#files.set(dir, { ...this.#at(dir), entries })
  }

  stat(file: string): fs.Stats | undefined {
    return this.#at(file).stat
  }

  targetOf(file: string): string | undefined {
    const found = this.#at(file)
    if (found.stat?.isSymbolicLink()) found.target ??= fs.readlinkSync(file)
    return found.target
  }

  /** Undefined unless it is a file that we may read. */
  hash(file: string): string | undefined {
    const found = this.#at(file)
    const { stat } = found
    if (stat?.isFile()) found.hash ??= orUndefined(() => this.planning.hashes.hash(file, stat))
    return found.hash
  }

  describe(file: string, withContent: boolean): string {
    const stat = this.stat(file)
    if (!stat) return ABSENT
    const mode = (stat.mode & 0o777).toString(8)
    if (stat.isFile()) return `${withContent ? (this.hash(file) ?? stat.size) : 'file'} ${mode}`
    if (stat.isSymbolicLink()) return `link ${portable(this.targetOf(file) ?? '', this.planning)}`
    const { root } = this.planning.workspace
    if (!stat.isDirectory()) return 'special'
    return file !== root && isWithin(root, file) ? `folder ${mode}` : 'folder'
  }

  describeEntries(dir: string, except: readonly string[]): string {
    const entries = this.#entriesOf(dir)
    if (!entries) return ABSENT
    const skipped = new Set(except)
    const lines = [...entries].flatMap(([name, type]) =>
      skipped.has(name) ? [] : `${name}/${type}`,
    )
    return blake3Of(lines.sort().join('/'))
  }

  #entriesOf(dir: string): Map<string, string> | undefined {
    const found = this.#at(dir)
    if (found.stat?.isDirectory() && !found.entries) {
      const entries = orUndefined(() => fs.readdirSync(dir, { withFileTypes: true }))
      found.entries = entries && new Map(entries.map((entry) => [entry.name, typeOf(entry)]))
    }
    return found.entries
  }

  #at(file: string): Surveyed {
    let found = this.#files.get(file)
    if (!found) {
      // A list may come from the server, and must not send us through devices.
      found = isSpecial(file) || this.isFrozen(file) ? NOTHING : { stat: lstatOf(file) }
      this.#files.set(file, found)
    }
    return found
  }
}
