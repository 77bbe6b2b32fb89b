/** What the Remote Execution API asks of the outputs in a result. */

import { CacheError } from '../errors.js'
import type { ActionResult } from '../proto/generated/remote-execution.js'
import { checkedDigest } from './reapi.js'

const MAX_SHOWN_CHARS = 200

/** Throws `bad-request` for a result that no client could lay out as it says. */
export function checkOutputs(result: ActionResult): void {
  /** By path. */
  const outputs = new Map<string, string>()
  const add = (kind: 'file' | 'directory' | 'symlink', path: string, content: string): void => {
    // An empty path makes an output of the working directory itself.
    if (path === '' && kind !== 'directory') throw breach(path, `a ${kind} needs a path`)
    if (path.startsWith('/')) throw breach(path, 'a path must be relative')
    if (path.endsWith('/')) throw breach(path, 'a path cannot end in a slash')
    if (path.includes('\0')) throw breach(path, 'a path cannot hold a NUL')
    if (kind !== 'directory' && /(?:^|\/)\.\.?$/.test(path.slice(-3))) {
      throw breach(path, `a ${kind} needs a name`)
    }
    // A symlink stands in the old lists too, and some clients repeat an output.
    const output = `${kind} ${content}`
    if ((outputs.get(path) ?? output) !== output) throw breach(path, 'two outputs have this path')
    outputs.set(path, output)
  }

  for (const { path, digest, isExecutable } of result.outputFiles) {
    add('file', path, `${checkedDigest(digest).hash} ${isExecutable}`)
  }
  for (const { path, treeDigest, rootDirectoryDigest } of result.outputDirectories) {
    add('directory', path, checkedDigest(treeDigest ?? rootDirectoryDigest).hash)
    if (rootDirectoryDigest) checkedDigest(rootDirectoryDigest)
  }
  const { outputSymlinks, outputFileSymlinks, outputDirectorySymlinks } = result
  const links = outputSymlinks.concat(outputFileSymlinks, outputDirectorySymlinks)
  for (const { path, target } of links) {
    add('symlink', path, target)
    if (target === '' || target.includes('\0')) throw breach(path, 'a symlink needs a target')
  }
  for (const digest of [result.stdoutDigest, result.stderrDigest]) {
    if (digest?.hash) checkedDigest(digest)
  }
  checkParents(outputs)
}

/** With NUL in place of its slashes, what lies below a path is sorted right after it. */
function checkParents(outputs: Map<string, string>): void {
  const sorted = Array.from(outputs.keys(), (path) => path.replaceAll('/', '\0')).sort()
  for (const [at, parent] of sorted.entries()) {
    if (!sorted[at + 1]?.startsWith(`${parent}\0`)) continue
    const path = parent.replaceAll('\0', '/')
    if (outputs.get(path)?.startsWith('file'))
      throw breach(path, 'a file cannot hold other outputs')
  }
}

function breach(path: string, rule: string): CacheError {
  const shown = JSON.stringify(path.slice(0, MAX_SHOWN_CHARS))
  return new CacheError('bad-request', `the output ${shown} is not valid: ${rule}`)
}
