/** What this process has from its parent, and Node would not hand on to a child. */

import fs from 'node:fs'
import { orUndefined } from '../../errors.js'
import { identityOf, statOrNothing } from '../keys/file-hashes.js'

function descriptorsIn(dir: string): [number, fs.Stats][] {
  return (orUndefined(() => fs.readdirSync(dir)) ?? []).flatMap((name) => {
    const stat = statOrNothing(`${dir}/${name}`)
    return stat ? [[Number(name), stat]] : []
  })
}

/**
 * The descriptors above 2 that were open at the start. Call it before anything is opened. Node's
 * own are event queues, and pipes of which it alone has both ends.
 */
export function inheritedDescriptors(): number[] {
  const own = descriptorsIn('/dev/fd').filter(([fd]) => fd > 2)
  const identities = own.map(([, stat]) => identityOf(stat))
  const jobserver = process.env.MAKEFLAGS?.match(/(?<=--jobserver-\w+=(?:\d+,)?)\d+/g)?.map(Number)
  const parents = new Set(
    descriptorsIn(`/proc/${process.ppid}/fd`).map(([, one]) => identityOf(one)),
  )
  const isInherited = (fd: number, stat: fs.Stats): boolean => {
    if (!stat.isFIFO())
      return stat.isFile() || stat.isDirectory() || stat.isSocket() || stat.isCharacterDevice()
    const identity = identityOf(stat)
    if (process.platform !== 'linux') return fd > 15 || jobserver?.includes(fd) === true
    return (
      parents.has(identity) || identities.indexOf(identity) === identities.lastIndexOf(identity)
    )
  }
  // Some kernels give an event queue the type of a plain file.
  const isQueue = (fd: number): boolean =>
    process.platform === 'linux' && fs.readlinkSync(`/dev/fd/${fd}`).startsWith('anon_inode:')
  return own.filter(([fd, stat]) => isInherited(fd, stat) && !isQueue(fd)).map(([fd]) => fd)
}

export interface Spawn {
  command: readonly string[]
  env: NodeJS.ProcessEnv
}

function rawWordsIn(file: string): Buffer[] {
  const words = fs.existsSync(file) ? fs.readFileSync(file, 'latin1').split('\0').slice(0, -1) : []
  return words.map((word) => Buffer.from(word, 'latin1'))
}

/**
 * Runs the end of our own command line with its bytes and our variables' as they came. Node has
 * replaced those that are not UTF-8, so a shell puts them back from their octal escapes.
 */
export function withRawBytes(command: readonly string[]): Spawn {
  const isLossy = (text = ''): boolean => text.includes('\ufffd')
  const env = { ...process.env }
  if (!command.some(isLossy) && !Object.values(env).some(isLossy)) return { command, env }
  const escaped = (bytes: Buffer): string =>
    [...bytes].map((byte) => `\\${byte.toString(8)}`).join('')
  // The x keeps the line breaks at the end.
  const restoring = (name: string): string =>
    `${name}=$(printf "\${${name}}x"); ${name}=\${${name}%x}`
  const script: string[] = []
  for (const entry of rawWordsIn('/proc/self/environ')) {
    const [, name] = /^([A-Za-z_]\w*)=/.exec(entry.toString()) ?? []
    if (!name || !isLossy(env[name])) continue
    env[name] = escaped(entry.subarray(name.length + 1))
    script.push(restoring(name))
  }
  const raw = rawWordsIn('/proc/self/cmdline').slice(-command.length)
  const args = command.map((word, at) =>
    isLossy(word) ? escaped(raw[at] ?? Buffer.from(word)) : word,
  )
  const words = command.map((word, at) => {
    if (!isLossy(word)) return `"\${${at + 1}}"`
    script.push(`_aria_${at}=\${${at + 1}}`, restoring(`_aria_${at}`))
    return `"$_aria_${at}"`
  })
  return {
    command: [
      '/bin/sh',
      '-c',
      [...script, `exec ${words.join(' ')}`].join('\n'),
      'aria-cache',
      ...args,
    ],
    env,
  }
}
