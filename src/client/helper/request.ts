import fs from 'node:fs'
import type { Caller, Variables } from '../caller.js'

/** One call of `aria-run`, as its process was started. */
export interface Request
  extends Pick<Caller, 'pid' | 'env' | 'umask' | 'isOnTerminal' | 'hasMergedStreams'> {
  args: string[]
  cwd: string
}

const buffer = Buffer.allocUnsafeSlow(64 * 1024)

/** A file of /proc, which does not tell its size. Most fit into one read. */
function textOf(file: string): string {
  const fd = fs.openSync(file, 'r')
  try {
    const bytes = fs.readSync(fd, buffer)
    if (bytes < buffer.length) return buffer.toString('utf8', 0, bytes)
    return Buffer.concat([buffer, fs.readFileSync(fd)]).toString()
  } finally {
    fs.closeSync(fd)
  }
}

function variablesIn(entries: readonly string[]): Variables {
  const env: Record<string, string> = Object.create(null)
  for (const entry of entries) {
    const at = entry.indexOf('=')
    if (at > 0) env[entry.slice(0, at)] ??= entry.slice(at + 1)
  }
  return env
}

/**
 * `words` are the launcher's process id, its number of arguments, and letters for its streams. On
 * Linux the rest is in /proc. Elsewhere the launcher has written it to a file in `dir`.
 */
export function readRequest([pid, count, letters = '']: readonly string[], dir: string): Request {
  const call = {
    pid: Number(pid),
    isOnTerminal: letters.includes('t'),
    hasMergedStreams: letters.includes('m'),
  }
  const argCount = Number(count)
  if (letters.includes('f')) {
    const file = `${dir}/request-${Number(pid)}`
    const [umask = '', cwd = '', ...rest] = fs.readFileSync(file, 'utf8').split('\0')
    fs.rmSync(file)
    const env = variablesIn(rest.slice(argCount))
    return { ...call, args: rest.slice(0, argCount), cwd, env, umask: Number.parseInt(umask, 8) }
  }
  const own = `/proc/${Number(pid)}`
  const [, umask] = /^Umask:\s*(\d+)/m.exec(textOf(`${own}/status`)) ?? []
  const words = textOf(`${own}/cmdline`).split('\0').slice(0, -1)
  if (!umask || words.length <= argCount) throw new Error(`${own} does not describe the call`)
  return {
    ...call,
    args: words.slice(words.length - argCount),
    cwd: fs.readlinkSync(`${own}/cwd`),
    env: variablesIn(textOf(`${own}/environ`).split('\0')),
    umask: Number.parseInt(umask, 8),
  }
}
