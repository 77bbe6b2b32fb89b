/** The causes behind the reasons that `aria-run` reports. client/keys/differences.ts words those. */
import { cleanText } from '../capture/client-text.js'
import type { Cause } from '../schemas/builds.js'

/** The client has seen no change. The records may know what has become of the result. */
const NO_CHANGE = /^(?:it has not run in this folder before|nothing changed),/
const CHANGE = /^(.+) (changed|added|removed)$/s
/** Within the checkout, such a file is nearly always the output of another command. */
const BUILT_FILE = /^[^/~].*\.(?:o|obj|a|so|dylib|gch|pch)$/s

const FIXED = new Map<string, Cause>([
  ['platform changed', { kind: 'platform', change: 'changed' }],
  ['umask changed', { kind: 'platform', change: 'changed', property: 'umask' }],
  ['the order of the arguments changed', { kind: 'arguments', change: 'reordered' }],
])

/** These keep the client's words. */
const KIND_BY_START: [string, Cause['kind']][] = [
  ['its last result is from an older ', 'tools'],
  ["the compiler's configuration, ", 'tools'],
  ['it prints messages, ', 'environment'],
]

export function causesBehind(reasons: readonly string[], tool: string): Cause[] {
  const causes = reasons
    .filter((reason) => !NO_CHANGE.test(reason))
    .map((reason) => causeBehind(cleanText(reason), tool))
  const others = causes.filter(({ kind }) => kind !== 'arguments')
  // One was added, and one removed.
  const isReplaced = causes.length - others.length > 1
  return isReplaced ? [{ kind: 'arguments', change: 'changed' }, ...others] : causes
}

function causeBehind(reason: string, tool: string): Cause {
  const fixed = FIXED.get(reason)
  if (fixed) return fixed
  const [, kind] = KIND_BY_START.find(([start]) => reason.startsWith(start)) ?? []
  const [, what, how] = CHANGE.exec(reason) ?? []
  if (kind || !what) return { kind: kind ?? 'unknown', detail: reason }
  const change = how as Cause['change']
  if (what === 'an argument') return { kind: 'arguments', change }
  if (what === 'compiler' || what === 'tool') return { kind: 'tools', change, file: tool }
  const [, variable] = /^variable (\S+)$/.exec(what) ?? []
  if (variable) return { kind: 'environment', change, variable }
  if (change === 'changed' && BUILT_FILE.test(what))
    return { kind: 'dependency', change, file: what, target: what }
  return { kind: 'inputs', change, file: what }
}
