import fs from 'node:fs'
import path from 'node:path'
import type { Digest } from '../content/digest.js'
import { draftFor } from './atomic-file.js'
import { stampOf } from './keys/file-hashes.js'
import { EMPTY_TREE, type Result } from './result.js'
import type { LocalCache } from './tiers/local-cache.js'
import { Uncacheable } from './uncacheable.js'
import { isWithin, ROOT_MARK, type Workspace } from './workspace.js'

export interface Printed {
  stdout: Buffer
  stderr: Buffer
}

const NOTHING = Buffer.alloc(0)

/** The files and folders that a command is expected to produce. */
export class Outputs {
  readonly names: string[]

  /**
   * With `portable`, the root is swapped for a mark in what the command prints and in its depfile,
   * so that they are right in another folder too.
   */
  constructor(
    private readonly files: readonly string[],
    private readonly workspace: Workspace,
    private readonly local: LocalCache,
    private readonly portable?: { depfile?: string },
  ) {
    this.names = files.map((file) => workspace.nameOf(file))
  }

  /** Take it before a run, for `capture`. */
  snapshot(): Map<string, string> {
    return new Map(
      this.#leaves().map(([file, stat]) => [file, stat?.isFile() ? stampOf(stat) : '']),
    )
  }

  /**
   * Stores what a run produced in the local cache. `namesRoot` says if the root is in any of it.
   */
  capture(
    before: Map<string, string>,
    printed: Printed,
  ): { produced: Omit<Result, 'durationMs' | 'strongKey'>; namesRoot: boolean } {
    const { local, workspace } = this
    const [stdout, stderr] = [printed.stdout, printed.stderr].map((bytes) =>
      bytes.length > 0 ? local.putBytes(this.#marked(bytes)) : undefined,
    )
    const produced = {
      files: [] as Result['files'],
      emptyFolders: [] as Result['emptyFolders'],
      stdout,
      stderr,
    }
    for (const [file, stat] of this.#leaves()) {
      const name = workspace.nameOf(file)
      if (!stat) throw new Uncacheable(`it did not produce ${name}`)
      if (stat.isDirectory()) {
        produced.emptyFolders.push({ name, digest: local.putBytes(EMPTY_TREE) })
        continue
      }
      if (!stat.isFile()) throw new Uncacheable(`the output ${name} is a link or a device`)
      if (before.get(file) === stampOf(stat))
        throw new Uncacheable(`${name} is left from an earlier build`)
      const digest =
        file === this.portable?.depfile
          ? local.putBytes(this.#marked(fs.readFileSync(file)))
          : local.putFile(file)
      produced.files.push({ name, digest, mode: stat.mode & 0o777 })
    }
    const digests = [stdout, stderr, ...produced.files.map(({ digest }) => digest)]
    return {
      produced,
      namesRoot: digests.some((digest) => digest && local.blobContains(digest, workspace.root)),
    }
  }

  /**
   * Puts a result's files in place, each by a rename, and only once all have been checked. Returns
   * what the command printed, or undefined if a blob is missing or damaged.
   */
  restore(result: Result): Printed | undefined {
    const text = (digest: Digest | undefined): Buffer | undefined => {
      const bytes = digest ? this.local.readBytes(digest) : NOTHING
      return bytes && this.#unmarked(bytes)
    }
    const [stdout, stderr] = [text(result.stdout), text(result.stderr)]
    if (!stdout || !stderr) return undefined
    const drafts = new Map<string, string>()
    try {
      for (const { name, digest, mode } of result.files) {
        const file = this.#placeOf(name)
        const draft = draftFor(file)
        drafts.set(draft, file)
        if (!this.local.copyBlob(digest, draft)) return undefined
        if (file === this.portable?.depfile)
          fs.writeFileSync(draft, this.#unmarked(fs.readFileSync(draft)))
        fs.chmodSync(draft, mode)
        fs.utimesSync(draft, new Date(), new Date())
      }
      for (const { name } of result.emptyFolders)
        fs.mkdirSync(this.#placeOf(name), { recursive: true })
      for (const [draft, file] of drafts) {
        fs.renameSync(draft, file)
        drafts.delete(draft)
      }
      return { stdout, stderr }
    } finally {
      for (const draft of drafts.keys()) fs.rmSync(draft, { force: true })
    }
  }

  /** Refuses to replace a link, or to follow one out of an output folder. */
  #placeOf(name: string): string {
    const file = path.resolve(this.workspace.root, name)
    const output = this.files.find((one) => isWithin(one, file)) ?? file
    for (let at = file; at === file || at.length > output.length; at = path.dirname(at)) {
      if (fs.lstatSync(at, { throwIfNoEntry: false })?.isSymbolicLink()) {
        throw new Uncacheable(`${this.workspace.nameOf(at)} is a link`)
      }
    }
    return file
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

  #marked(bytes: Buffer): Buffer {
    const swaps = this.portable && this.workspace.hasPlainRoot
    return swaps
      ? Buffer.from(this.workspace.withoutRoot(bytes.toString('latin1')), 'latin1')
      : bytes
  }

  #unmarked(bytes: Buffer): Buffer {
    if (!this.portable || !bytes.includes(ROOT_MARK)) return bytes
    if (!this.workspace.hasPlainRoot)
      throw new Uncacheable("the root's name would need escaping in its depfile")
    return Buffer.from(this.workspace.withRoot(bytes.toString('latin1')), 'latin1')
  }
}
