import path from 'node:path'
import { Directory } from '../../../proto/generated/remote-execution.js'
import { encode } from '../../../proto/message.js'
import { type Blob, blobOf, type HashFunction } from './digests.js'

interface Folder {
  files: Map<string, { digest: Blob; isExecutable: boolean }>
  folders: Map<string, Folder>
}

/** The API wants names in the order of their UTF-8 bytes. */
export function sortedByName<Value>(entries: Iterable<[string, Value]>): [string, Value][] {
  return [...entries].sort(([a], [b]) => Buffer.compare(Buffer.from(a), Buffer.from(b)))
}

/** The Merkle tree of an action's inputs. Paths start from its top, and have no `.` or `..`. */
export class InputTree {
  /** By hash: all that the action needs in the CAS. */
  readonly blobs = new Map<string, Blob>()
  readonly #top: Folder = { files: new Map(), folders: new Map() }

  constructor(private readonly hashFunction: HashFunction) {}

  addFolder(dir: string): Folder {
    let folder = this.#top
    for (const name of dir.split('/')) {
      const child = folder.folders.get(name) ?? { files: new Map(), folders: new Map() }
      folder.folders.set(name, child)
      folder = child
    }
    return folder
  }

  /** It must be below a folder. */
  addFile(file: string, blob: Blob, isExecutable: boolean): void {
    this.addFolder(path.dirname(file)).files.set(path.basename(file), {
      digest: blob,
      isExecutable,
    })
    this.blobs.set(blob.hash, blob)
  }

  addBlob(bytes: Buffer): Blob {
    const blob = blobOf(bytes, this.hashFunction)
    this.blobs.set(blob.hash, blob)
    return blob
  }

  /** Adds the Directory messages, and returns the top one. */
  seal(folder = this.#top): Blob {
    const files = sortedByName(folder.files).map(([name, file]) => ({ name, ...file }))
    const directories = sortedByName(folder.folders).map(([name, child]) => ({
      name,
      digest: this.seal(child),
    }))
    return this.addBlob(encode(Directory, { files, directories }))
  }
}
