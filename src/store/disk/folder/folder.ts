import fs from 'node:fs'
import path from 'node:path'
import { messageOf, orUndefined, SetupError, systemCode } from '../../../errors.js'
import { syncPath, writeAtomically, writeDurably } from '../../../system/atomic-file.js'
import { statIfThere } from '../../../system/if-there.js'
import { formatStamp, readFormat, restoreFormat, writeFormat } from '../format/format-file.js'
import { Layout } from '../format/layout.js'
import { type Lock, lockStore, lockStoreInTurn } from './lock.js'
import { checkAccess, isDenied, ownerRestorer } from './ownership.js'

/** By these the writer tells that the folder is still the one that was claimed. */
export interface Claim {
  lockFile: string
  formatStamp: string
}

/** A store's folder, held by this process alone. */
export class Folder {
  /** A copy of each, by its path. Unlike entries, no client would send them again. */
  readonly #documents = new Map<string, Buffer>()
  readonly #device: number

  constructor(
    readonly layout: Layout,
    readonly salt: number,
    private lock: Lock,
    /** See `ownerRestorer`. */
    readonly restoreOwner: () => void,
  ) {
    this.#device = fs.statSync(layout.root).dev
    for (const file of layout.documentFiles) {
      orUndefined(() => this.#documents.set(file, fs.readFileSync(file)))
    }
  }

  writeDocument(file: string, bytes: Buffer): Promise<void> {
    const draft = `${this.layout.incomingDir}/${path.basename(file)}.tmp`
    return writeDurably(file, bytes, draft, () => this.#documents.set(file, bytes))
  }

  /**
   * Puts back what has been removed, apart from entries, and writes nothing if all is there. It
   * throws a SetupError if the folder is no longer ours to mend.
   */
  async mend(): Promise<Claim> {
    const { layout } = this
    const device = statIfThere(layout.root)?.dev ?? this.#device
    // What lies beneath a mount point is seldom made to hold a cache.
    if (device !== this.#device && !fs.existsSync(layout.formatFile)) {
      throw new SetupError(`the volume at ${layout.root} was unmounted or exchanged.`)
    }
    if (!fs.existsSync(this.lock.file)) {
      fs.mkdirSync(layout.root, { recursive: true, mode: 0o700 })
      const lost = this.lock
      this.lock = await lockStore(layout)
      await lost.release()
    }
    restoreFormat(layout, this.salt)
    if (isDenied(layout.incomingDir)) fs.rmdirSync(layout.incomingDir)
    makeDataDirs(layout)
    const denied = layout.dataDirs.find(isDenied)
    if (denied) throw new Error(`permission denied (EACCES) for ${denied}`)
    for (const [file, bytes] of this.#documents) {
      if (fs.existsSync(file)) continue
      const draft = `${layout.incomingDir}/${path.basename(file)}.kept`
      // A volume that has no room for one must still serve its entries.
      orUndefined(() => writeAtomically(file, bytes, { draft, isDurable: true }))
    }
    return { lockFile: this.lock.file, formatStamp: formatStamp(layout) }
  }

  async release(): Promise<void> {
    this.restoreOwner()
    await this.lock.release()
  }
}

/** Locks a store's folder, creating the store if there is none, and clears unfinished uploads. */
export async function claimFolder(dir: string, onWait?: () => void): Promise<Folder> {
  const layout = new Layout(dir)
  let lock: Lock | undefined
  try {
    checkAccess(layout)
    readFormat(layout) // Refuses a folder that is not ours before anything is put into it.
    fs.mkdirSync(dir, { recursive: true, mode: 0o700 })
    const restoreOwner = ownerRestorer(layout)
    lock = await lockStoreInTurn(layout, onWait)
    const salt = readFormat(layout) ?? writeFormat(layout)
    fs.rmSync(layout.incomingDir, { recursive: true, force: true })
    makeDataDirs(layout)
    return new Folder(layout, salt, lock, restoreOwner)
  } catch (error) {
    await lock?.release()
    if (!systemCode(error)) throw error
    throw new SetupError(`storage.dir: cannot use ${dir} (${messageOf(error)})`)
  }
}

function makeDataDirs(layout: Layout): void {
  const missing = layout.dataDirs.filter((dir) => !statIfThere(dir)?.isDirectory())
  for (const dir of missing) fs.mkdirSync(dir, { recursive: true })
  if (missing.length > 0) syncPath(layout.root)
}
