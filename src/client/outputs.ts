import fs from 'node:fs'
import path from 'node:path'
import type { Digest } from '../content/digest.js'
import { draftBeside, draftFor } from '../system/atomic-file.js'
import { statIfThere } from '../system/if-there.js'
import type { Caller, Printed } from './caller.js'
import { stampOf } from './keys/file-hashes.js'
import type { Planning, Products } from './keys/plan.js'
import { type TextKind, withMark, withoutMark } from './portable-text.js'
import { decodeResult, EMPTY_TREE, type OutputFile, type Produced, type Result } from './result.js'
import type { LocalCache } from './tiers/local-cache.js'
import { Uncacheable } from './uncacheable.js'
import { isWithin } from './workspace.js'

/** What is known of how a command writes, so that a hit can leave the same. */
export interface OutputRules {
  /**
   * Set for a compiler, linker or archiver: it makes no folder, its modes follow from the umask, and
   * its messages can be made right for another root.
   */
  toolchain?: { umask: number }
  /** A compiler's, which can be made right for another root. */
  depfile?: { file: string; kind: TextKind }
  /** Files that it opens if they exist, rather than replacing them. */
  inPlace?: readonly string[]
  /** Nobody knows whether it can make its outputs' folders, or keeps an old output's mode. */
  isTrusted?: boolean
  /** A hit must show stdout and stderr in their order, so it may have only one of them. */
  hasMergedStreams?: boolean
}

type Site = Pick<Planning, 'workspace' | 'local'> & { caller?: Caller }

const NOTHING = Buffer.alloc(0)
/** Up to this size, reading and writing a blob takes fewer system calls than copying it. */
const SMALL_BYTES = 256 * 1024

/** The files and folders that a command is expected to produce. */
export class Outputs implements Products {
  readonly names: string[]
  #before = new Map<string, string>()
  #folders: string[] = []

  constructor(
    private readonly files: readonly string[],
    private readonly site: Site,
    private readonly rules: OutputRules = {},
  ) {
    this.names = files.map((file) => site.workspace.nameOf(file))
  }

  resultIn(text: string | undefined): Result | undefined {
    const result = text === undefined ? undefined : decodeResult(text, this.names)
    if (result?.changes || (this.rules.hasMergedStreams && result?.stdout && result.stderr))
      return undefined
    const isThere = (name: string) => statIfThere(path.resolve(this.site.workspace.root, name))
    return result?.neededFolders?.every(isThere) === false ? undefined : result
  }

  noteEarlier(): void {
    const { root, cwd } = this.site.workspace
    this.#before = this.snapshot()
    if (!this.rules.isTrusted) return
    this.#folders = [...new Set(this.files.map((file) => path.dirname(file)))]
      .filter((dir) => dir !== root && dir !== cwd && statIfThere(dir))
      .map((dir) => this.site.workspace.nameOf(dir))
  }

  snapshot(): Map<string, string> {
    return new Map(
      this.#leaves().map(([file, stat]) => [file, stat?.isFile() ? stampOf(stat) : '']),
    )
  }

  async produced(printed: Printed): Promise<Produced> {
    const { local, workspace, caller } = this.site
    const { rules } = this
    caller?.prepareToWrite()
    const putText = (bytes: Buffer, kind: TextKind): Digest =>
      local.putBytes(rules.toolchain ? withMark(bytes, kind, workspace) : bytes)
    const [stdout, stderr] = [printed.stdout, printed.stderr].map((bytes) =>
      bytes.length > 0 ? putText(bytes, 'messages') : undefined,
    )
    const [files, emptyFolders]: [Result['files'], Result['emptyFolders']] = [[], []]
    for (const [file, stat] of this.#leaves()) {
      const name = workspace.nameOf(file)
      if (!stat) throw new Uncacheable(`it did not produce ${name}`)
      if (stat.isDirectory()) {
        emptyFolders.push({ name, digest: local.putBytes(EMPTY_TREE) })
        continue
      }
      if (!stat.isFile()) throw new Uncacheable(`the output ${name} is a link or a device`)
      if (this.#before.get(file) === stampOf(stat))
        throw new Uncacheable(`${name} is left from an earlier build`)
      const digest =
        file === rules.depfile?.file
          ? putText(fs.readFileSync(file), rules.depfile.kind)
          : putOutput(local, file, stat)
      const wasKept = Boolean(this.#before.get(file)) && rules.inPlace?.includes(file)
      files.push({ name, digest, mode: wasKept ? 0o644 : stat.mode & 0o777 })
    }
    const neededFolders = this.#folders.length > 0 ? this.#folders : undefined
    return { files, emptyFolders, stdout, stderr, neededFolders }
  }

  /** Puts a result's files in place, each by a rename, and only once all have been checked. */
  restore(result: Produced): Printed | undefined {
    const { local, workspace, caller } = this.site
    const { rules } = this
    const printed = printedIn(result, local)
    if (!printed) return undefined
    const [stdout = NOTHING, stderr = NOTHING] = [printed.stdout, printed.stderr].map((bytes) =>
      rules.toolchain ? withoutMark(bytes, 'messages', workspace) : bytes,
    )
    const drafts = new Map<string, string>()
    try {
      for (const output of result.files) {
        const { file, old } = this.#placeOf(output.name)
        const mode = this.#modeOf(output, file, old)
        if (rules.toolchain && !old && !statIfThere(path.dirname(file)))
          throw new Uncacheable(`the folder of ${output.name} does not exist`)
        if (!rules.toolchain && drafts.size === 0) caller?.prepareToWrite()
        const draft = rules.toolchain ? draftBeside(file) : draftFor(file)
        drafts.set(draft, file)
        if (!writeOutput(output.digest, draft, file, rules, this.site)) return undefined
        fs.chmodSync(draft, mode)
        // A clone may keep its blob's time, and the system's own clock for files lags by a tick.
        const now = Date.now() / 1000
        if (!rules.toolchain || output.digest.sizeBytes > SMALL_BYTES)
          fs.utimesSync(draft, now, now)
      }
      caller?.prepareToWrite()
      for (const { name } of result.emptyFolders)
        fs.mkdirSync(this.#placeOf(name).file, { recursive: true })
      for (const [draft, file] of drafts) {
        // As the tool itself would. It spares ext4 from writing the new file to disk at once.
        if (rules.toolchain && statIfThere(file)?.isFile()) fs.unlinkSync(file)
        fs.renameSync(draft, file)
        drafts.delete(draft)
      }
      return { stdout, stderr }
    } finally {
      for (const draft of drafts.keys()) fs.rmSync(draft, { force: true })
    }
  }

  #modeOf({ name, mode }: OutputFile, file: string, old: fs.Stats | undefined): number {
    const { toolchain, inPlace, isTrusted } = this.rules
    const isOpened = old !== undefined && inPlace?.includes(file)
    const mayFail =
      old?.isFile() && !(old.mode & 0o200) && (isOpened || (!toolchain && mode & 0o200))
    if (mayFail || (isOpened && old.nlink > 1))
      throw new Uncacheable(`${name} is read-only, or has another name too`)
    if (isTrusted && old?.isFile() && (old.mode & 0o777) !== mode)
      throw new Uncacheable(`${name} has a mode of its own, which the command may keep`)
    if (isOpened) return old.mode & 0o777
    return toolchain ? (mode & 0o100 ? 0o777 : 0o666) & ~toolchain.umask : mode
  }

  /** Refuses to replace a link, or to follow one out of an output folder. */
  #placeOf(name: string): { file: string; old: fs.Stats | undefined } {
    const file = path.resolve(this.site.workspace.root, name)
    const output = this.files.find((one) => isWithin(one, file)) ?? file
    let old: fs.Stats | undefined
    for (let at = file; at === file || at.length > output.length; at = path.dirname(at)) {
      const stat = fs.lstatSync(at, { throwIfNoEntry: false })
      if (stat?.isSymbolicLink())
        throw new Uncacheable(`${this.site.workspace.nameOf(at)} is a link`)
      if (at === file) old = stat
    }
    return { file, old }
  }

  /** Everything in the outputs but folders that have something in them. */
  #leaves(files = this.files): [string, fs.Stats | undefined][] {
    return files.flatMap((file) => {
      const stat = fs.lstatSync(file, { throwIfNoEntry: false })
      const children = stat?.isDirectory() ? fs.readdirSync(file).sort() : []
      return children.length > 0
        ? this.#leaves(children.map((name) => path.join(file, name)))
        : [[file, stat]]
    })
  }
}

export function putOutput(local: LocalCache, file: string, { size }: fs.Stats): Digest {
  return size <= SMALL_BYTES ? local.putBytes(fs.readFileSync(file)) : local.putFile(file)
}

/** Writes the draft of `file`. Returns false if the blob is missing or damaged. */
export function writeOutput(
  digest: Digest,
  draft: string,
  file: string,
  { depfile }: OutputRules,
  { local, workspace }: Site,
): boolean {
  const kind = file === depfile?.file && depfile.kind
  if (!kind && digest.sizeBytes > SMALL_BYTES) return local.copyBlob(digest, draft)
  const bytes = local.readBytes(digest)
  if (bytes) fs.writeFileSync(draft, kind ? withoutMark(bytes, kind, workspace) : bytes)
  return bytes !== undefined
}

/** Undefined if a blob is missing or damaged. */
export function printedIn(result: Produced, local: LocalCache): Printed | undefined {
  const [stdout, stderr] = [result.stdout, result.stderr].map((digest) =>
    digest ? local.readBytes(digest) : NOTHING,
  )
  return stdout && stderr && { stdout, stderr }
}
