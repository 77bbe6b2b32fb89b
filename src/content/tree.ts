/** Reads Trees and Directories in steps of about a millisecond. Other bytes throw a CacheError. */
import { DirectoryDigests, Tree } from '../proto/generated/remote-execution.js'
import { toDigest } from './action-result.js'
import type { Digest } from './digest.js'
import { decodeInSlices } from './message-slices.js'

export interface Children {
  files: Digest[]
  directories: Digest[]
}

const STEP_BYTES = 32 * 1024
/** What a Directory counts as beyond its bytes. */
const DIRECTORY_BYTES = 64

function digestsOf(nodes: DirectoryDigests['files']): Digest[] {
  const digests: Digest[] = []
  for (const { digest } of nodes) if (digest) digests.push(toDigest(digest))
  return digests
}

/** The direct children of a REAPI Directory. */
export function* childrenOfDirectory(bytes: Buffer): Generator<Children> {
  for (const { files, directories } of decodeInSlices(DirectoryDigests, bytes)) {
    yield { files: digestsOf(files), directories: digestsOf(directories) }
  }
}

/** The files in a REAPI Tree, at every depth. */
export function* filesInTree(bytes: Buffer): Generator<Digest[]> {
  let files: Digest[] = []
  let readBytes = 0
  for (const { root, children } of decodeInSlices(Tree, bytes)) {
    for (const directory of [...root, ...children]) {
      for (const step of childrenOfDirectory(directory)) {
        files.push(...step.files)
        readBytes += DIRECTORY_BYTES + directory.length
        if (readBytes < STEP_BYTES) continue
        yield files
        files = []
        readBytes = 0
      }
    }
    yield files
    files = []
  }
}
