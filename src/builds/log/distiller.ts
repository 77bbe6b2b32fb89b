/** Turns a log's entries into runs, and into input sets that are named by their content. */
import { isHash } from '../../content/digest.js'
import { BATCH_ROWS, batchesOf } from '../../database/database.js'
import type {
  LogEntry,
  LoggedLinkAction,
  LoggedPair,
  LoggedSpawn,
} from '../../proto/generated/execution-log.js'
import {
  type Draft,
  draftOf,
  type Fingerprints,
  type InputFile,
  shortHash,
  slotOf,
} from '../fingerprints.js'
import { keptDuration, keptMnemonic, keptText } from '../records/bounds.js'
import type { KnownRun } from '../records/runs.js'
import { malformed, over } from './entries.js'

export interface LogBatch {
  runs: KnownRun[]
  /** Those that a run needs come with it, or earlier. */
  parts: Draft[]
}

const MIB = 1024 * 1024
const DIGEST_LETTERS = 12
const MAX_PATH_LETTERS = 300
/** Of a longer command, only the start is kept. */
const MAX_COUNTED_LETTERS = 16 * 1024
const BATCH_LETTERS = MIB
/** A short entry can name a long path many times. */
const MAX_BATCH_LETTERS = 32 * MIB
/** The members of a larger set go into sets of their own. */
const MAX_SET_MEMBERS = 200
/** The files and sets that later entries can refer to stay in memory, each with so many bytes more. */
const [MAX_HELD_BYTES, MEMBER_BYTES] = [112 * MIB, 130]
const ORIGIN_BYTES = 50

type Origin = [target: string, source?: string]

export class Distiller {
  /** By the log's ids. */
  readonly #files = new Map<number, InputFile>()
  readonly #sets = new Map<number, string>()
  /** By path: where a generated file comes from, as the end of an `InputFile`. */
  readonly #origins = new Map<string, Origin>()
  readonly #emptySet: string
  #batch: LogBatch = { runs: [], parts: [] }
  #batchLetters = 0
  #letters = 0
  #heldBytes = 0

  /** `maxLetters` is for all the parts together. */
  constructor(
    private readonly fingerprints: Fingerprints,
    private readonly maxLetters: number,
  ) {
    this.#emptySet = this.#addSet([], [])
  }

  get isBatchFull(): boolean {
    return this.#batch.parts.length >= 2 * BATCH_ROWS || this.#batchLetters >= BATCH_LETTERS
  }

  takeBatch(): LogBatch {
    const batch = this.#batch
    this.#batch = { runs: [], parts: [] }
    this.#batchLetters = 0
    return batch
  }

  add(entry: LogEntry): void {
    const { id, file, directory, unresolvedSymlink, inputSet, runfilesTree, spawn } = entry
    if (file) this.#addFile(id, file.path, file.digest?.hash)
    else if (entry.symlinkAction) this.#addLink(entry.symlinkAction)
    else if (unresolvedSymlink)
      this.#addHashed(id, unresolvedSymlink.path, unresolvedSymlink.targetPath)
    else if (directory) {
      const listing = directory.files.map(({ path, digest }) => `${path} ${digest?.hash}`)
      this.#addHashed(id, directory.path, listing.sort().join('\n'))
    } else if (runfilesTree) this.#nameSet(id, this.#setOf(runfilesTree.inputSetId))
    else if (inputSet) {
      const { inputIds, transitiveSetIds } = inputSet
      const files = inputIds.map((one) => this.#files.get(one)).filter((one) => one !== undefined)
      const others = [...inputIds.filter((one) => !this.#files.has(one)), ...transitiveSetIds]
      const sets = [...new Set(others)].map((one) => this.#setOf(one))
      this.#nameSet(id, this.#addSet([...new Set(files)], sets))
    } else if (spawn) this.#addSpawn(spawn)
  }

  #addHashed(id: number, path: string, content: string): void {
    this.#addFile(id, path, shortHash(content, DIGEST_LETTERS))
  }

  #addFile(id: number, path: string, hash = ''): void {
    const [kept, digest] = [keptPath(path), hash.slice(0, DIGEST_LETTERS)]
    const origin = this.#origins.get(kept)
    this.#hold(Buffer.byteLength(kept) + MEMBER_BYTES)
    this.#files.set(id, origin ? [kept, digest, ...origin] : [kept, digest])
  }

  /** Bazel makes a link without running anything, so its change is that of what it leads to. */
  #addLink({ inputPath, outputPath }: LoggedLinkAction): void {
    const [source, link] = [keptPath(inputPath), keptPath(outputPath)]
    this.#hold(Buffer.byteLength(source + link) + MEMBER_BYTES)
    this.#origins.set(link, this.#origins.get(source) ?? ['', source])
  }

  #nameSet(id: number, set: string): void {
    this.#hold(MEMBER_BYTES)
    this.#sets.set(id, set)
  }

  #hold(bytes: number): void {
    this.#heldBytes += bytes
    if (this.#heldBytes > MAX_HELD_BYTES)
      throw over(`${MAX_HELD_BYTES / MIB} MiB of files and sets`)
  }

  #setOf(id: number): string {
    const set = id === 0 ? this.#emptySet : this.#sets.get(id)
    if (!set) throw malformed(`it refers to entry ${id}, which is no earlier input`)
    return set
  }

  #addSet(files: InputFile[], sets: string[]): string {
    if (files.length > MAX_SET_MEMBERS) {
      const own = Array.from(batchesOf(files, MAX_SET_MEMBERS), (some) => this.#addSet(some, []))
      return this.#addSet([], [...own, ...sets])
    }
    if (sets.length > MAX_SET_MEMBERS) {
      const groups = Array.from(batchesOf(sets, MAX_SET_MEMBERS), (some) => this.#addSet([], some))
      return this.#addSet(files, groups)
    }
    if (files.length === 0 && sets.length === 1) return sets[0] as string
    return this.#addPart(draftOf({ files, sets }))
  }

  #addPart(part: Draft, keptLetters = part.letters): string {
    this.#batch.parts.push(part)
    this.#batchLetters += part.letters
    this.#letters += keptLetters
    if (this.#batchLetters > MAX_BATCH_LETTERS)
      throw over(`${MAX_BATCH_LETTERS / MIB} MiB of paths in a set`)
    if (this.#letters > this.maxLetters)
      throw over(
        `${Math.ceil(this.maxLetters / 1024)} KiB of commands and paths, which builds.max_size sets`,
      )
    return part.id
  }

  #addSpawn(spawn: LoggedSpawn): void {
    const { args, metrics } = spawn
    const [target, mnemonic] = [keptText(spawn.targetLabel), keptMnemonic(spawn.mnemonic)]
    const outputs = spawn.outputs
      .map(({ outputId }) => this.#files.get(outputId))
      .filter((file) => file !== undefined)
    this.#hold(spawn.targetLabel.length)
    const origin: Origin = [target]
    for (const file of target ? outputs : []) {
      file[2] = target
      this.#hold(ORIGIN_BYTES)
      this.#origins.set(file[0], origin)
    }
    const action = spawn.digest?.hash ?? ''
    if (!isHash(action)) return
    const pairs = (all: LoggedPair[] = []) => all.map(({ name, value }) => [name, value] as const)
    const [env, platform] = [pairs(spawn.envVars), pairs(spawn.platform?.properties)]
    // As in its Command, which also lists the outputs that it has not made.
    const unmade = spawn.outputs.flatMap(({ invalidOutputPath }) => invalidOutputPath || [])
    const [output = ''] = [...outputs.map(([path]) => path), ...unmade].sort()
    const draft = this.fingerprints.commandOf({ args, env, platform })
    const command = this.#addPart(draft, Math.min(draft.letters, MAX_COUNTED_LETTERS))
    const { seconds = 0, nanos = 0 } = metrics?.totalTime ?? {}
    const ranMs = keptDuration(seconds * 1000 + nanos / 1e6)
    // A test's log has times in it.
    const isRepeatable = spawn.exitCode === 0 && mnemonic !== 'TestRunner'
    this.#batch.runs.push({
      action,
      slot: slotOf(target, mnemonic, output),
      ranMs: spawn.cacheHit ? null : ranMs,
      command,
      inputs: this.#setOf(spawn.inputSetId),
      tools: this.#setOf(spawn.toolSetId),
      outputs: isRepeatable
        ? shortHash(outputs.map(([, hash]) => hash).join(), DIGEST_LETTERS)
        : null,
    })
  }
}

function keptPath(path: string): string {
  if (path.length <= MAX_PATH_LETTERS) return path
  return [shortHash(path, 12), path.slice(-MAX_PATH_LETTERS + 13)].join('…')
}
