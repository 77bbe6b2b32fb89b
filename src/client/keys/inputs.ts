import fs from 'node:fs'
import path from 'node:path'
import { statIfThere } from '../../system/if-there.js'
import { Uncacheable } from '../uncacheable.js'
import { isWithin, type Workspace } from '../workspace.js'
import { type FileHashes, identityOf } from './file-hashes.js'

/** By name: a content hash, with `x` after it if the file is executable, `folder`, or `absent`. */
export type Inputs = Record<string, string>

const MAX_INPUTS = 200_000

/** Describes files and folders, following links. Inside folders, `skipped` paths are left out. */
export function describeInputs(
  files: Iterable<string>,
  workspace: Workspace,
  hashes: FileHashes,
  skipped: readonly string[] = [],
): Inputs {
  const inputs = new Map<string, string>()
  const visit = (file: string, ancestors: readonly string[]): void => {
    if (inputs.size >= MAX_INPUTS) throw new Uncacheable(`there are over ${MAX_INPUTS} inputs`)
    const [name, stat] = [workspace.nameOf(file), statIfThere(file)]
    if (!stat) {
      inputs.set(name, 'absent')
    } else if (stat.isFile()) {
      inputs.set(name, hashes.hash(file, stat) + (stat.mode & 0o100 ? 'x' : ''))
    } else if (stat.isDirectory()) {
      const id = identityOf(stat)
      if (ancestors.includes(id)) throw new Uncacheable(`the input ${name} links to its own parent`)
      inputs.set(name, 'folder')
      for (const child of fs.readdirSync(file, { withFileTypes: true })) {
        const childFile = path.join(file, child.name)
        if (skipped.includes(childFile)) continue
        if (child.name.includes('\ufffd')) throw new Uncacheable(`a name in ${name} is not UTF-8`)
        visit(childFile, [...ancestors, id])
        // A command may copy a link as a link, so where it points counts too.
        if (child.isSymbolicLink())
          inputs.set(
            `${workspace.nameOf(childFile)}/`,
            `link ${workspace.withoutRoot(fs.readlinkSync(childFile))}`,
          )
      }
    } else {
      throw new Uncacheable(`the input ${name} is neither a file nor a folder`)
    }
  }
  for (const file of files) visit(file, [])
  return Object.fromEntries(inputs)
}

/** The places where an aria.toml would apply: from the current folder up to the root. */
export function projectFiles({ cwd, root }: Workspace): string[] {
  const dirs = new Set([root])
  for (let dir = cwd; isWithin(root, dir) && dir !== root; dir = path.dirname(dir)) dirs.add(dir)
  return [...dirs].map((dir) => path.join(dir, 'aria.toml'))
}
