import fs from 'node:fs/promises'
import { systemCode } from '../../errors.js'
import { type Notebook, notebookBytesFor, type Page } from '../store.js'
import { diskError } from './disk-error.js'
import { type Layout, occupiedBytes } from './layout.js'
import type { Space } from './space.js'

/** A disk store's notebook. Only this process has the folder, so no write is ever refused. */
export class HistoryNotebook implements Notebook {
  readonly isShared = false
  readonly maxBytes: number
  #writes = 0

  constructor(
    private readonly layout: Layout,
    private readonly space: Space,
    storeBytes: number,
  ) {
    this.maxBytes = notebookBytesFor(storeBytes)
  }

  read(): Promise<Page | undefined> {
    return readHistoryFile(this.layout, String(this.#writes))
  }

  async write(bytes: Buffer): Promise<string> {
    const draft = `${this.layout.incomingDir}/history.tmp`
    const reservation = { bytes: 0 }
    try {
      await this.space.reserve(reservation, occupiedBytes(bytes.length))
      await fs.writeFile(draft, bytes, { flush: true })
      await fs.rename(draft, this.layout.historyFile)
      return String(++this.#writes)
    } catch (error) {
      await fs.unlink(draft).catch(() => {}) // It may never have been made.
      throw diskError(error)
    } finally {
      this.space.release(reservation)
    }
  }
}

export async function readHistoryFile(layout: Layout, revision: string): Promise<Page | undefined> {
  try {
    return { bytes: await fs.readFile(layout.historyFile), revision }
  } catch (error) {
    if (systemCode(error) === 'ENOENT') return undefined
    throw diskError(error)
  }
}
