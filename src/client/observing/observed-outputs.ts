import fs from 'node:fs'
import path from 'node:path'
import type { Digest } from '../../content/digest.js'
import { draftBeside } from '../../system/atomic-file.js'
import type { Finished, Printed } from '../caller.js'
import { CLOCK_TICK_MS, lstatOf } from '../keys/file-hashes.js'
import type { Planning, Products } from '../keys/plan.js'
import { type OutputRules, printedIn, putOutput, writeOutput } from '../outputs.js'
import { withMark, withoutMark } from '../portable-text.js'
import {
  type Changes,
  decodeResult,
  type OutputFile,
  type Produced,
  type Result,
} from '../result.js'
import { Uncacheable } from '../uncacheable.js'
import { isWithin } from '../workspace.js'
import type { Made } from './footprint.js'
import type { Observation } from './observation.js'
import { typeOf } from './survey.js'

const KINDS: Record<string, Made['kind']> = { DIR: 'folder', LNK: 'link' }

/** What an observed command did to its outputs: the files, folders and links that it wrote or removed. */
export class ObservedOutputs implements Products {
  readonly #names: string[]

  constructor(
    private readonly observation: Observation,
    private readonly rules: Pick<OutputRules, 'hasMergedStreams' | 'depfile'>,
    private readonly planning: Planning,
  ) {
    this.#names = observation.outputs.map((file) => planning.workspace.nameOf(file))
  }

  resultIn(text: string | undefined): Result | undefined {
    const result = text === undefined ? undefined : decodeResult(text, this.#names)
    const hasLostOrder = this.rules.hasMergedStreams && result?.stdout && result.stderr
    return result?.changes && !hasLostOrder ? result : undefined
  }

  async produced(printed: Printed, run: Finished): Promise<Produced> {
    const { workspace, local, caller } = this.planning
    const account = await this.observation.examine(run)
    const { survey } = this.observation
    caller.prepareToWrite()
    const missing = this.observation.outputs.find((file) => !lstatOf(file))
    if (missing) throw new Uncacheable(`it did not produce ${workspace.nameOf(missing)}`)
    const files: OutputFile[] = []
    const changes: Changes = { removed: [], folders: [], links: [], opened: [] }
    for (const [file, made] of [...account.changes].sort(([a], [b]) => (a < b ? -1 : 1))) {
      const [name, stat] = [workspace.nameOf(file), lstatOf(file)]
      const old = survey.isFrozen(file) ? survey.stat(file) : undefined
      checkReplayable(name, made, stat, run)
      if (old && (!stat || old.isDirectory() !== stat.isDirectory())) changes.removed.push(name)
      const mode = (stat?.mode ?? 0) & 0o777
      if (made.kind === 'folder') changes.folders.push([name, mode])
      if (made.kind === 'link') changes.links.push([name, fs.readlinkSync(file)])
      if (made.kind !== 'file' || !stat) continue
      const keepsMode = made.inherits === true && !made.hasMode
      if (made.inherits) changes.opened.push([name, keepsMode])
      files.push({
        name,
        digest: this.#put(file, stat),
        mode: keepsMode && old ? (made.newMode ?? mode) : mode,
      })
    }
    const [stdout, stderr] = [printed.stdout, printed.stderr].map((bytes) =>
      bytes.length > 0 ? local.putBytes(bytes) : undefined,
    )
    return { files, emptyFolders: [], stdout, stderr, changes }
  }

  /** Nothing is changed until every blob and every path has been checked. */
  restore(result: Produced): Printed | undefined {
    const { workspace, local, caller } = this.planning
    const { removed, folders, links, opened } = result.changes as Changes
    const printed = printedIn(result, local)
    if (!printed) return undefined
    const locate = (name: string): string => path.resolve(workspace.root, name)
    const gone = new Set(removed.map(locate))
    const made = new Set(folders.map(([name]) => locate(name)))
    for (const file of gone) this.#checkWay(file, new Set())
    for (const dir of made) this.#checkWay(`${dir}/*`, gone)
    for (const [name] of links) this.#placeOf(locate(name), gone, made)
    const keepsMode = new Map(opened)
    const drafts = new Map<string, string>()
    try {
      caller.prepareToWrite()
      const timeMs = Date.now()
      for (const { name, digest, mode } of result.files) {
        const file = locate(name)
        const draft = draftBeside(this.#placeOf(file, gone, made))
        const old = keepsMode.has(name) && !gone.has(file) ? lstatOf(file) : undefined
        if (
          old &&
          !(old.isFile() && old.mode & 0o200 && old.nlink === 1 && old.uid === process.geteuid?.())
        )
          throw new Uncacheable(`${name} is a link, is not ours to write, or has another name too`)
        drafts.set(draft, file)
        if (!writeOutput(digest, draft, file, this.rules, this.planning)) return undefined
        fs.chmodSync(draft, old && keepsMode.get(name) ? old.mode & 0o777 : mode)
        fs.utimesSync(draft, timeMs / 1000, timeMs / 1000)
      }
      caller.prepareToWrite()
      for (const file of [...gone].sort().reverse()) {
        if (lstatOf(file)?.isDirectory()) fs.rmdirSync(file)
        else fs.rmSync(file, { force: true })
      }
      const isOurs = (dir: string): boolean =>
        fs.mkdirSync(dir, { recursive: true }) !== undefined || this.#isOutput(dir)
      const modes = folders.filter(([name]) => isOurs(locate(name)))
      for (const [draft, file] of drafts) {
        // It spares ext4 from writing the new file to disk at once.
        if (lstatOf(file)) fs.unlinkSync(file)
        fs.renameSync(draft, file)
        drafts.delete(draft)
      }
      for (const [name, target] of links) {
        fs.rmSync(locate(name), { force: true })
        fs.symlinkSync(target, locate(name))
      }
      for (const [name, mode] of modes.reverse()) {
        fs.chmodSync(locate(name), mode | ((lstatOf(locate(name))?.mode ?? 0) & 0o2000))
        fs.utimesSync(locate(name), timeMs / 1000, timeMs / 1000)
      }
      return printed
    } finally {
      for (const draft of drafts.keys()) fs.rmSync(draft, { force: true })
    }
  }

  #put(file: string, stat: fs.Stats): Digest {
    const { workspace, local } = this.planning
    const { depfile } = this.rules
    if (file !== depfile?.file) return putOutput(local, file, stat)
    const bytes = fs.readFileSync(file)
    const marked = withMark(bytes, depfile.kind, workspace)
    return local.putBytes(
      withoutMark(marked, depfile.kind, workspace).equals(bytes) ? marked : bytes,
    )
  }

  #isOutput(file: string): boolean {
    return this.observation.outputs.some((one) => isWithin(one, file))
  }

  /** The nearest path to a file whose folder is there already. It throws if the file cannot be put in place. */
  #placeOf(file: string, gone: Set<string>, made: Set<string>): string {
    const name = this.planning.workspace.nameOf(file)
    this.#checkWay(file, gone)
    if (!gone.has(file) && lstatOf(file)?.isDirectory())
      throw new Uncacheable(`${name} is a folder`)
    let place = file
    for (
      let dir = path.dirname(place);
      gone.has(dir) || !lstatOf(dir)?.isDirectory();
      dir = path.dirname(dir)
    ) {
      if (!made.has(dir)) throw new Uncacheable(`the folder of ${name} does not exist`)
      place = dir
    }
    return place
  }

  /** Refuses to follow a link out of an output, unless that goes first. */
  #checkWay(file: string, gone: Set<string>): void {
    for (let dir = path.dirname(file); this.#isOutput(dir); dir = path.dirname(dir)) {
      if (!gone.has(dir) && lstatOf(dir)?.isSymbolicLink())
        throw new Uncacheable(`${this.planning.workspace.nameOf(dir)} is a link`)
    }
  }
}

function checkReplayable(
  name: string,
  made: Made,
  stat: fs.Stats | undefined,
  { startMs, endMs }: Finished,
): void {
  const kind = stat ? (KINDS[typeOf(stat)] ?? 'file') : 'gone'
  if (kind !== made.kind) throw new Uncacheable(`${name} changed while it ran`)
  if (!stat) return
  const isOlder = (timeMs: number): boolean =>
    timeMs < startMs - (timeMs % 1000 === 0 ? 2000 : CLOCK_TICK_MS)
  const oddity = [
    kind === 'file' && !stat.isFile() && 'is a pipe or a device',
    kind === 'file' && stat.nlink > 1 && 'has another name too',
    made.hasTime && (isOlder(stat.mtimeMs) || stat.mtimeMs > endMs + 1) && 'has a time of its own',
    made.isTakenForNew &&
      stat.birthtimeMs > 0 &&
      isOlder(stat.birthtimeMs) &&
      'is made of an earlier file',
    (made.hasAttributes ||
      (made.hasOwner && stat.gid !== process.getegid?.()) ||
      stat.mode & (kind === 'file' ? 0o7000 : 0o1000) ||
      stat.uid !== process.geteuid?.()) &&
      'has an owner or attributes of its own',
  ].find(Boolean)
  if (oddity) throw new Uncacheable(`the output ${name} ${oddity}`)
}
