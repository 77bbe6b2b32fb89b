/** Says what is wrong with a remote once in a build, whose commands know nothing of each other. */
import fs from 'node:fs'
import { blake3Of } from '../content/blake3.js'
import { orUndefined } from '../errors.js'
import { isInConfigure } from './autoconf.js'
import type { Caller } from './caller.js'
import type { LocalCache } from './tiers/local-cache.js'

const BUILD_TOOLS = /^([bg]?make|ninja|samu|cmake|meson|scons|cargo|go|just|task)$/
/** Without such a tool above them, commands belong to one build until there is a pause this long. */
const PAUSE_MS = 60_000

/** `subject` tells one remote from another. */
export function warnOncePerBuild(
  local: LocalCache,
  caller: Pick<Caller, 'pid' | 'env' | 'print'>,
  subject: string,
  warning: string,
): void {
  // libtool's checks take any message for an option that failed.
  if (isInConfigure(caller.env)) return
  const build = buildAbove(caller.pid)
  // The clean-up removes what is old in this folder.
  const mark = `${local.base}/locks/warned-${blake3Of(`${subject} ${build}`).slice(0, 16)}`
  fs.mkdirSync(`${local.base}/locks`, { recursive: true })
  const seenMs = fs.statSync(mark, { throwIfNoEntry: false })?.mtimeMs
  if (seenMs !== undefined) fs.utimesSync(mark, new Date(), new Date())
  const isFirst =
    seenMs === undefined
      ? orUndefined(() => fs.writeFileSync(mark, '', { flag: 'wx' }) ?? true)
      : !build && Date.now() - seenMs > PAUSE_MS
  // The text may be a server's, and must not steer the terminal.
  const line = `aria-cache: ${warning.replace(/\p{Cc}+/gu, ' ')}\n`
  if (isFirst) caller.print('stderr', Buffer.from(line))
}

/** The id and the start time of the outermost build tool among a process's ancestors, on Linux. */
function buildAbove(pid: number): string | undefined {
  const stat = orUndefined(() => fs.readFileSync(`/proc/${pid}/stat`, 'utf8')) ?? ''
  const [, name = '', rest] = /\((.*)\) (.*)/s.exec(stat) ?? []
  if (!rest) return undefined
  const fields = rest.split(' ')
  return (
    buildAbove(Number(fields[1])) ?? (BUILD_TOOLS.test(name) ? `${pid} ${fields[19]}` : undefined)
  )
}
