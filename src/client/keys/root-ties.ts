import path from 'node:path'
import { blobsOf, type Produced } from '../result.js'
import { base64Finder, isOpaque, traceFinder } from '../root-traces.js'
import type { Planning } from './plan.js'

/** Go compresses its debug data, and with this setting has put no path there. */
const GO_WITHOUT_PATHS = 'build\t-trimpath=true'

/**
 * What a declared command's result may say of its checkout: the whole path, or only the folder's
 * name. `outputs` are the names that were declared.
 */
export function rootTieOf(
  produced: Produced,
  outputs: readonly string[],
  { workspace, local }: Planning,
): 'root' | 'name' | undefined {
  const { spellings } = workspace
  const finders = [traceFinder(spellings, true), base64Finder(spellings)]
  const names = spellings
    .map((one) => Buffer.from(path.basename(one)).toString('latin1').replace(/\W/g, '\\$&'))
    .join('|')
  // Any short word is somewhere in a large binary, so there it must be a string of its own.
  const [inText, inBinary] = [
    new RegExp(`(?<![A-Za-z\\d])(?:${names})(?![A-Za-z\\d])`),
    new RegExp(`\0(?:${names})\0`),
  ]
  let hasName = false
  const hasRoot = (bytes: Buffer): boolean => {
    hasName ||= (bytes.includes(0) ? inBinary : inText).test(bytes.toString('latin1'))
    return finders.some((finds) => finds(bytes))
  }
  const { files, changes } = produced
  const made = [
    ...files.map(({ name }) => name),
    ...[...(changes?.folders ?? []), ...(changes?.links ?? [])].map(([name]) => name),
  ]
  const chosen = made.map((name) =>
    name.slice(outputs.find((one) => name.startsWith(one))?.length ?? Infinity),
  )
  const isTied =
    hasRoot(
      Buffer.from([...chosen, ...(changes?.links ?? []).map(([, target]) => target)].join('\n')),
    ) ||
    // Brotli has no signature.
    files.some(({ name }) => name.endsWith('.br')) ||
    blobsOf(produced).some(
      (digest) =>
        local.searchBlob(digest, hasRoot) ||
        (local.searchBlob(digest, isOpaque) &&
          !local.searchBlob(digest, (bytes) => bytes.includes(GO_WITHOUT_PATHS))),
    )
  return isTied ? 'root' : hasName ? 'name' : undefined
}
