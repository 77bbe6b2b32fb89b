/** How two runs of an action differ in their arguments, variables and platform. */
import {
  configurationsIn,
  type StoredCommand,
  withoutConfiguration,
  withoutHashes,
} from '../fingerprints.js'
import type { Cause } from '../schemas/builds.js'

const MAX_SHOWN_LETTERS = 200

export function commandChanges(beforeText: string, afterText: string): Cause[] {
  if (beforeText === afterText) return []
  const [before, after]: [StoredCommand, StoredCommand] = [
    JSON.parse(beforeText),
    JSON.parse(afterText),
  ]
  return [
    ...(before.given === after.given ? [] : argumentChanges(before.args, after.args)),
    ...tableChanges(before.env, after.env).map(
      ([variable, change]): Cause => ({ kind: 'environment', change, variable }),
    ),
    ...tableChanges(before.platform, after.platform).map(
      ([property, change]): Cause => ({ kind: 'platform', change, property }),
    ),
  ]
}

function tableChanges(
  before: Record<string, string>,
  after: Record<string, string>,
): [string, Cause['change']][] {
  const [was, is] = [new Map(Object.entries(before)), new Map(Object.entries(after))]
  return [...new Set([...is.keys(), ...was.keys()])]
    .filter((name) => was.get(name) !== is.get(name))
    .map((name) => [name, !was.has(name) ? 'added' : is.has(name) ? 'changed' : 'removed'])
}

function argumentChanges(before: readonly string[], after: readonly string[]): Cause[] {
  if (before.join('\0') === after.join('\0')) return []
  const changes = [
    ...listChanges(before.map(withoutConfiguration), after.map(withoutConfiguration)),
    ...listChanges(configurationsIn(before), configurationsIn(after)),
  ]
  return changes.length > 0 ? changes : [{ kind: 'arguments', change: 'reordered' }]
}

/** A shell script is one argument, so within one that has changed, the words are compared. */
function listChanges(before: string[], after: string[]): Cause[] {
  const [removed, added] = [without(before, after), without(after, before)]
  const [was = '', is = ''] = [removed[0], added[0]]
  if (removed.length === 1 && added.length === 1) {
    const inWords = /\s/.test(was + is) ? listChanges(was.split(/\s+/), is.split(/\s+/)) : []
    if (inWords.length > 0) return inWords
    return [{ kind: 'arguments', change: 'changed', argument: shown(is), was: shown(was) }]
  }
  return [
    ...added.map((arg): Cause => ({ kind: 'arguments', change: 'added', argument: shown(arg) })),
    ...removed.map(
      (arg): Cause => ({ kind: 'arguments', change: 'removed', argument: shown(arg) }),
    ),
  ]
}

/** Each of `others` takes away one. */
function without(all: string[], others: string[]): string[] {
  const counts = new Map<string, number>()
  for (const one of others) counts.set(one, (counts.get(one) ?? 0) + 1)
  return all.filter((one) => {
    const count = counts.get(one) ?? 0
    counts.set(one, count - 1)
    return count <= 0
  })
}

function shown(stored: string): string {
  const arg = withoutHashes(stored)
  return arg.length > MAX_SHOWN_LETTERS ? `${arg.slice(0, MAX_SHOWN_LETTERS)}…` : arg
}
