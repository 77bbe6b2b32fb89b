/** Turns a log's entries into runs, and into input sets that are named by their content. */
import { isHash } from '../../content/digest.js'
import { BATCH_ROWS } from '../../database/database.js'
import type { LogEntry, LoggedPair, LoggedSpawn } from '../../proto/generated/execution-log.js'
import { type Fingerprints, type InputFile, shortHash, slotOf } from '../fingerprints.js'
import type { Run } from '../records/runs.js'
import { malformed } from './entries.js'

export interface LogBatch {
  runs: Pick<Run, 'action' | 'slot' | 'ranMs' | 'command' | 'inputs' | 'tools' | 'outputs'>[]
  /** Each is an `InputSet`. Those that a run needs come with it, or earlier. */
  sets: { id: string; body: string }[]
}

const [ID_LETTERS, DIGEST_LETTERS] = [24, 12]
const [MAX_PATH_LETTERS, MAX_TARGET_LETTERS] = [1000, 300]
const BATCH_LETTERS = 2 * 1024 * 1024
/** The files of a larger set go into sets of their own. */
const MAX_SET_FILES = 1000

export class Distiller {
  /** By the log's ids. */
  readonly #files = new Map<number, InputFile>()
  readonly #sets = new Map<number, string>()
  readonly #emptySet: string
  #batch: LogBatch = { runs: [], sets: [] }
  #batchLetters = 0

  constructor(private readonly fingerprints: Fingerprints) {
    this.#emptySet = this.#addSet([], [])
  }

  get isBatchFull(): boolean {
    const { runs, sets } = this.#batch
    return Math.max(runs.length, sets.length) >= BATCH_ROWS || this.#batchLetters >= BATCH_LETTERS
  }

  takeBatch(): LogBatch {
    const batch = this.#batch
    this.#batch = { runs: [], sets: [] }
    this.#batchLetters = 0
    return batch
  }

  add({ id, file, directory, unresolvedSymlink, inputSet, runfilesTree, spawn }: LogEntry): void {
    if (file) this.#files.set(id, inputFile(file.path, file.digest?.hash))
    else if (unresolvedSymlink)
      this.#addHashed(id, unresolvedSymlink.path, unresolvedSymlink.targetPath)
    else if (directory) {
      const listing = directory.files.map(({ path, digest }) => `${path} ${digest?.hash}`)
      this.#addHashed(id, directory.path, listing.sort().join('\n'))
    } else if (runfilesTree) this.#sets.set(id, this.#setOf(runfilesTree.inputSetId))
    else if (inputSet) {
      const { inputIds, transitiveSetIds } = inputSet
      const files = inputIds.map((one) => this.#files.get(one)).filter((one) => one !== undefined)
      const others = [...inputIds.filter((one) => !this.#files.has(one)), ...transitiveSetIds]
      this.#sets.set(
        id,
        this.#addSet(
          files,
          others.map((one) => this.#setOf(one)),
        ),
      )
    } else if (spawn) this.#addSpawn(spawn)
  }

  #addHashed(id: number, path: string, content: string): void {
    this.#files.set(id, inputFile(path, shortHash(content, DIGEST_LETTERS)))
  }

  #setOf(id: number): string {
    const set = id === 0 ? this.#emptySet : this.#sets.get(id)
    if (!set) throw malformed(`it refers to entry ${id}, which is no earlier input`)
    return set
  }

  #addSet(files: InputFile[], sets: string[]): string {
    while (files.length > MAX_SET_FILES) sets.push(this.#addSet(files.splice(-MAX_SET_FILES), []))
    if (files.length === 0 && sets.length === 1) return sets[0] as string
    const body = JSON.stringify({ files, sets })
    const id = shortHash(body, ID_LETTERS)
    this.#batch.sets.push({ id, body })
    this.#batchLetters += body.length
    return id
  }

  #addSpawn(spawn: LoggedSpawn): void {
    const { args, mnemonic, metrics } = spawn
    const target = spawn.targetLabel.slice(0, MAX_TARGET_LETTERS)
    const outputs = spawn.outputs
      .map(({ outputId }) => this.#files.get(outputId))
      .filter((file) => file !== undefined)
    for (const file of outputs) file[2] = target
    const action = spawn.digest?.hash ?? ''
    if (!isHash(action)) return
    const pairs = (all: LoggedPair[] = []) => all.map(({ name, value }) => [name, value] as const)
    const [env, platform] = [pairs(spawn.envVars), pairs(spawn.platform?.properties)]
    const [output = ''] = outputs.map(([path]) => path).sort()
    const command = this.fingerprints.commandText({ args, env, platform, output })
    const { seconds = 0, nanos = 0 } = metrics?.totalTime ?? {}
    const ranMs = Math.round(seconds * 1000 + nanos / 1e6)
    // A test's log has times in it.
    const isRepeatable = spawn.exitCode === 0 && mnemonic !== 'TestRunner'
    this.#batchLetters += command.length
    this.#batch.runs.push({
      action,
      slot: slotOf(target, mnemonic, output),
      ranMs: !spawn.cacheHit && ranMs > 0 && ranMs < 2 ** 31 ? ranMs : null,
      command,
      inputs: this.#setOf(spawn.inputSetId),
      tools: this.#setOf(spawn.toolSetId),
      outputs: isRepeatable
        ? shortHash(outputs.map(([, hash]) => hash).join(), DIGEST_LETTERS)
        : null,
    })
  }
}

function inputFile(path: string, hash = ''): InputFile {
  const shortPath = path.length > MAX_PATH_LETTERS ? shortHash(path, ID_LETTERS) : path
  return [shortPath, hash.slice(0, DIGEST_LETTERS)]
}
