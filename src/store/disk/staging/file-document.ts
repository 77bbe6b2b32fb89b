import fs from 'node:fs/promises'
import { systemCode } from '../../../errors.js'
import type { DocumentAccess } from '../../documents.js'
import { diskError } from '../disk-error.js'
import type { Folder } from '../folder/folder.js'
import { occupiedBytes } from '../format/layout.js'
import { Reservation, type SpaceLimiter } from './space-limiter.js'

export interface DocumentHome {
  space: SpaceLimiter
  isReadOnly(): boolean
  /** It throws while the store is read-only. */
  writableFolder(): Promise<Folder>
}

/** A document in a disk store. Only this process has the folder, so no write is ever refused. */
export function fileDocument(file: string, home: DocumentHome): DocumentAccess {
  let writes = 0
  return {
    async read() {
      // A read-only store holds no lock, so what it has read must be read again once it does.
      const revision = home.isReadOnly() ? 'read-only' : String(writes)
      try {
        return { bytes: await fs.readFile(file), revision }
      } catch (error) {
        if (systemCode(error) === 'ENOENT') return undefined
        throw diskError(error)
      }
    },
    async write(bytes) {
      const folder = await home.writableFolder()
      const reservation = new Reservation(home.space)
      try {
        await reservation.growTo(occupiedBytes(bytes.length))
        await folder.writeDocument(file, bytes)
        return String(++writes)
      } catch (error) {
        throw diskError(error)
      } finally {
        reservation.release()
      }
    },
  }
}
