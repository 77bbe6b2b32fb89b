import fs from 'node:fs/promises'
import path from 'node:path'
import { systemCode } from '../../../errors.js'
import type { DocumentVersion, StoredDocument } from '../../documents.js'
import { diskError } from '../disk-error.js'
import type { Folder } from '../folder/folder.js'
import { occupiedBytes } from '../format/layout.js'
import type { SpaceLimiter } from './space-limiter.js'

/** A document in a disk store. Only this process has the folder, so no write is ever refused. */
export class FileDocument implements StoredDocument {
  readonly isShared = false
  #writes = 0

  constructor(
    private readonly file: string,
    readonly maxBytes: number,
    private readonly folder: Folder,
    private readonly space: SpaceLimiter,
  ) {}

  read(): Promise<DocumentVersion | undefined> {
    return readDocument(this.file, String(this.#writes))
  }

  async write(bytes: Buffer): Promise<string> {
    const { layout, documents } = this.folder
    const draft = `${layout.incomingDir}/${path.basename(this.file)}.tmp`
    const reservation = { bytes: 0 }
    try {
      await this.space.reserve(reservation, occupiedBytes(bytes.length))
      await fs.writeFile(draft, bytes, { flush: true })
      await fs.rename(draft, this.file)
      documents.keep(this.file, bytes)
      const root = await fs.open(layout.root)
      await root.sync().finally(() => root.close())
      return String(++this.#writes)
    } catch (error) {
      await fs.unlink(draft).catch(() => {}) // It may never have been made.
      throw diskError(error)
    } finally {
      this.space.release(reservation)
    }
  }
}

export async function readDocument(
  file: string,
  revision: string,
): Promise<DocumentVersion | undefined> {
  try {
    return { bytes: await fs.readFile(file), revision }
  } catch (error) {
    if (systemCode(error) === 'ENOENT') return undefined
    throw diskError(error)
  }
}
