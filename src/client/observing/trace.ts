/** Reads strace's log into system calls. */
import { Uncacheable } from '../uncacheable.js'

export interface Call {
  pid: string
  name: string
  /** As strace has written them. */
  args: string
  result: string
  /** The path of a descriptor that it has returned. */
  opened: string | undefined
  error: string | undefined
}

const CALL = /^(\d+) +(\w+)\((.*)\) += (-?\w+)(?:<([^<>]*)>)?(?:\(deleted\))?(?: (E\w+) \(.*\))?$/
/** A notice, or a call that had no result, since a signal or its process's end came first. */
const NO_CALL = /^\d+ +(?:\+\+\+|---) | = \?(?: .*)?$|^$/
const UNFINISHED = / <(?:unfinished|pid changed to (\d+)) \.\.\.>$/
const RESUMED = /^(\d+) +<\.\.\. \S+ resumed>/
const ESCAPES: Record<string, string> = { t: '\t', n: '\n', v: '\v', f: '\f', r: '\r' }

/** In the order in which they began. It throws unless the first process has ended in the log. */
export function* callsIn(trace: string): Generator<Call> {
  const lines = trace.split('\n')
  const pidOf = (line = ''): string => line.slice(0, line.indexOf(' '))
  const first = pidOf(lines[0])
  if (!lines.some((line) => line.endsWith(' +++') && pidOf(line) === first))
    throw new Uncacheable('its trace is cut short')

  const begun = new Map<string, [at: number, start: string]>()
  for (const [at, line] of lines.entries()) {
    const unfinished = line.endsWith('...>') && UNFINISHED.exec(line)
    const resumed = !unfinished && RESUMED.exec(line)
    if (unfinished) begun.set(unfinished[1] ?? pidOf(line), [at, line.slice(0, unfinished.index)])
    const earlier = resumed && begun.get(resumed[1] as string)
    if (earlier) lines[earlier[0]] = earlier[1] + line.slice(resumed[0].length)
    if (unfinished || earlier) lines[at] = ''
  }
  for (const line of lines) {
    const [, pid = '', name, args = '', result = '', opened, error] = CALL.exec(line) ?? []
    if (name) yield { pid, name, args, result, opened, error }
    else if (!NO_CALL.test(line)) throw new Uncacheable('its trace has a line that is no call')
  }
}

/** A name as strace has quoted it. */
export function unescaped(text: string): string {
  if (!text.includes('\\')) return text
  const bytes = text.replace(/\\([0-7]{1,3}|.)/g, (_, code: string) =>
    /\d/.test(code) ? String.fromCharCode(Number.parseInt(code, 8)) : (ESCAPES[code] ?? code),
  )
  const name = Buffer.from(bytes, 'latin1').toString()
  if (name.includes('\ufffd')) throw new Uncacheable(`the name ${name} is not UTF-8`)
  return name
}
