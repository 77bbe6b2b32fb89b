import fs from 'node:fs/promises'
import path from 'node:path'
import { systemCode } from '../../../errors.js'
import { writeDurably } from '../../../system/atomic-file.js'
import type { DocumentVersion, StoredDocument } from '../../documents.js'
import { diskError } from '../disk-error.js'
import type { Folder } from '../folder/folder.js'
import { occupiedBytes } from '../format/layout.js'
import type { SpaceLimiter } from './space-limiter.js'

export interface DocumentHome {
  space: SpaceLimiter
  isReadOnly(): boolean
  /** It throws while the store is read-only. */
  writableFolder(): Promise<Folder>
}

/** A document in a disk store. Only this process has the folder, so no write is ever refused. */
export class FileDocument implements StoredDocument {
  readonly isShared = false
  #writes = 0

  constructor(
    private readonly file: string,
    readonly maxBytes: number,
    private readonly home: DocumentHome,
  ) {}

  async read(): Promise<DocumentVersion | undefined> {
    // A read-only store holds no lock, so what it has read must be read again once it does.
    const revision = this.home.isReadOnly() ? 'read-only' : String(this.#writes)
    try {
      return { bytes: await fs.readFile(this.file), revision }
    } catch (error) {
      if (systemCode(error) === 'ENOENT') return undefined
      throw diskError(error)
    }
  }

  async write(bytes: Buffer): Promise<string> {
    const { layout, documents } = await this.home.writableFolder()
    const draft = `${layout.incomingDir}/${path.basename(this.file)}.tmp`
    const reservation = { bytes: 0 }
    try {
      await this.home.space.reserve(reservation, occupiedBytes(bytes.length))
      await writeDurably(this.file, bytes, draft, () => documents.keep(this.file, bytes))
      return String(++this.#writes)
    } catch (error) {
      throw diskError(error)
    } finally {
      this.home.space.release(reservation)
    }
  }
}
