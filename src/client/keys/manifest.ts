import { blake3Of } from '../../content/blake3.js'
import type { Inputs } from './inputs.js'

/** Of the library's keys. Raise it whenever the same manifest could come to mean another result. */
export const MANIFEST_VERSION = 1
/** The same for declared commands. */
export const DECLARED_MANIFEST_VERSION = 3
/** The same for compiles, links and archives, whose manifests have a `driver`. */
export const TOOLCHAIN_MANIFEST_VERSION = 2

/** All that a command's result may depend on. */
export interface Manifest {
  version: number
  tool: { name: string; hash: string; version: string }
  platform: string
  cwd: string
  args: string[]
  env: Record<string, string>
  inputs: Inputs
  outputs: string[]
  /** The hash of the commands that a compiler's driver would run, and of the flags that we add. */
  driver?: string
  /** Only where the result is known to depend on it, as are the next two. */
  root?: readonly string[]
  umask?: number
  /** The locale and the colours of its messages. */
  style?: string
  isObserved?: boolean
}

/** JSON with every object's keys in order. */
function canonical(value: unknown): string {
  if (Array.isArray(value)) return `[${value.map(canonical).join(',')}]`
  if (typeof value !== 'object' || value === null) return JSON.stringify(value)
  const fields = Object.entries(value).filter(([, field]) => field !== undefined)
  fields.sort(([a], [b]) => (a < b ? -1 : 1))
  return `{${fields.map(([name, field]) => `${JSON.stringify(name)}:${canonical(field)}`).join(',')}}`
}

/** As it may be kept on disk. */
export function withHashedVariables(manifest: Manifest): Manifest {
  const hashed = Object.entries(manifest.env).map(([name, value]) => [
    name,
    blake3Of(`${name}=${value}`),
  ])
  return { ...manifest, env: Object.fromEntries(hashed) }
}

export function keyOf(value: object): string {
  return blake3Of(canonical(value))
}
