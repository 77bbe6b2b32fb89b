import type { Digest } from '../../../content/digest.js'
import { Directory, Tree } from '../../../proto/generated/remote-execution.js'
import { received } from './channel.js'
import { blobOf, type HashFunction, receivedDigest } from './digests.js'

const MAX_ENTRIES = 200_000

/** What is in a folder that an action made, by its path from there. */
export interface OutputTree<File = Digest> {
  files: Map<string, File>
  emptyFolders: string[]
}

/** Reads a Tree message. It throws for a link, and for a name that could lead out of the folder. */
export function readOutputTree(bytes: Buffer, hashFunction: HashFunction): OutputTree {
  const tree = received(Tree, bytes)
  const byHash = new Map(
    tree.children.map((child) => [blobOf(child, hashFunction).hash, received(Directory, child)]),
  )
  const found: OutputTree = { files: new Map(), emptyFolders: [] }
  let entries = 0
  const pathOf = (prefix: string, name: string): string => {
    if (/^\.{0,2}$|[/\0\ufffd]/.test(name)) throw new Error('an output has an unusable name')
    if (++entries > MAX_ENTRIES) throw new Error(`there are over ${MAX_ENTRIES} outputs`)
    return prefix + name
  }
  const root = received(Directory, tree.root.at(-1))
  const pending: [prefix: string, folder: Directory | undefined][] = [['', root]]
  for (const [prefix, folder] of pending) {
    if (!folder) throw new Error('the list of outputs is incomplete')
    if (folder.symlinks.length > 0) throw new Error('an output is a link')
    if (folder.files.length + folder.directories.length === 0)
      found.emptyFolders.push(prefix.slice(0, -1))
    for (const { name, digest } of folder.files)
      found.files.set(pathOf(prefix, name), receivedDigest(digest))
    for (const { name, digest } of folder.directories) {
      const { hash, sizeBytes } = receivedDigest(digest)
      const child = sizeBytes === 0 ? received(Directory) : byHash.get(hash)
      pending.push([`${pathOf(prefix, name)}/`, child])
    }
  }
  return found
}
