/** The headers by which a server knows a command's requests as part of a build. Others ignore them. */
import path from 'node:path'
import type { Mark } from '../../builds/schemas/marks.js'
import type { Variables } from '../caller.js'
import type { Manifest } from '../keys/manifest.js'
import { thisBuild } from './this-build.js'

export type MarkHeaders = Record<string, string>

const MAX_NAME_LETTERS = 200
/** What a compiler or a linker writes beside its real output. */
const SIDE_OUTPUT = /\.(?:d|Tpo|TPlo|dwo|gcno|su|dia|map)$/

/** For the downloads, uploads and reports of one command. Undefined if it is part of no build. */
export function markOf(
  env: Variables,
  manifest: () => Pick<Manifest, 'outputs' | 'tool'>,
): MarkHeaders | undefined {
  const build = thisBuild(env)
  if (!build) return undefined
  const { outputs, tool } = manifest()
  const mnemonic = path.basename(tool.name).slice(-MAX_NAME_LETTERS)
  const output = outputs.find((name) => !SIDE_OUTPUT.test(name)) ?? outputs[0]
  const mark: Mark = { ...build, mnemonic, target: output?.slice(-MAX_NAME_LETTERS) ?? mnemonic }
  return { 'x-aria-cache-build': Buffer.from(JSON.stringify(mark)).toString('base64url') }
}

/**
 * For the first download of the result that was chosen. A lookup could not say it: several keys are
 * looked up at once, and more than one may hit.
 */
export function hitMark(key: string, savedMs: number): MarkHeaders {
  return { 'x-aria-cache-hit': `${key} ${savedMs}` }
}
