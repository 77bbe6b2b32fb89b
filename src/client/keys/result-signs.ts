/** What a declared command's result shows of the checkout and the variables that it was made with. */
import path from 'node:path'
import { blobsOf, type Produced } from '../result.js'
import { base64Finder, isOpaque, traceFinder } from '../root-traces.js'
import { wordsInText } from './named-variables.js'
import type { Planning } from './plan.js'
import { PLACES } from './variables.js'

/** Go compresses its debug data, and with this setting has put no path there. */
const GO_WITHOUT_PATHS = 'build\t-trimpath=true'

export interface Signs {
  /** The result may have the root's whole path, or only its folder's name. */
  tie: 'root' | 'name' | undefined
  /** Whatever names them: a place by its path, and any as `NAME=VALUE`. */
  variables: string[]
}

const asBytes = (text: string): string => Buffer.from(text).toString('latin1')

/** Reads each blob once. `outputs` are the names that were declared. */
export function signsIn(
  produced: Produced,
  outputs: readonly string[],
  env: Readonly<Record<string, string>>,
  { workspace: { spellings }, local }: Planning,
): Signs {
  const finders = [traceFinder(spellings, true), base64Finder(spellings)]
  const names = spellings.map((one) => asBytes(path.basename(one)).replace(/\W/g, '\\$&')).join('|')
  // Any short word is somewhere in a large binary, so there it must be a string of its own.
  const inText = new RegExp(`(?<![A-Za-z\\d])(?:${names})(?![A-Za-z\\d])`)
  const inBinary = new RegExp(`\0(?:${names})\0`)
  // The root has its own tie, and a shell's last command is no input.
  const variables = Object.entries(env)
    .filter(([name]) => name !== 'PWD' && name !== '_')
    .map(([name, value]) => {
      const isPlace = PLACES.test(name) && /^\/./.test(value)
      return { name, sign: asBytes(isPlace ? value : `${name}=${value}`) }
    })
  const { files, changes } = produced
  // Brotli has no signature.
  let hasRoot = files.some(({ name }) => name.endsWith('.br'))
  let hasName = false
  const shown = new Set<string>()
  const search = (bytes: Buffer): void => {
    const text = bytes.toString('latin1')
    hasName ||= (bytes.includes(0) ? inBinary : inText).test(text)
    hasRoot ||= finders.some((finds) => finds(bytes))
    const signs = variables.map(({ sign }) => sign)
    for (const sign of wordsInText(text, signs, false)) shown.add(sign)
  }

  const links = changes?.links ?? []
  const chosen = [
    ...files.map(({ name }) => name),
    ...[...(changes?.folders ?? []), ...links].map(([name]) => name),
  ].map((name) => name.slice(outputs.find((one) => name.startsWith(one))?.length ?? Infinity))
  search(Buffer.from([...chosen, ...links.map(([, target]) => target)].join('\n')))
  for (const digest of blobsOf(produced)) {
    let [hasOpaquePart, isTrimmed] = [false, false]
    local.searchBlob(digest, (bytes) => {
      search(bytes)
      hasOpaquePart ||= isOpaque(bytes)
      isTrimmed ||= bytes.includes(GO_WITHOUT_PATHS)
      return false
    })
    hasRoot ||= hasOpaquePart && !isTrimmed
  }
  return {
    tie: hasRoot ? 'root' : hasName ? 'name' : undefined,
    variables: variables.filter(({ sign }) => shown.has(sign)).map(({ name }) => name),
  }
}
