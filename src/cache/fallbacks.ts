/** Reads that go on to other namespaces. Writes and deletes never do. */

import type { Entries, EntryInfo } from '../store/entries.js'
import type { EntryKey, Kind } from '../store/key.js'
import { matchesPattern } from '../store/namespace.js'
import { type Caller, keyFor } from './caller.js'

const NONE: readonly string[] = []

/** The first matching rule that has any decides. A fallback's own fallbacks are not followed. */
export function fallbacksOf(
  rules: readonly { match: string; fallback?: readonly string[] }[],
  namespace: string,
  mayRead: (namespace: string) => boolean,
): readonly string[] {
  const rule = rules.find(({ match, fallback }) => fallback && matchesPattern(match, namespace))
  return rule?.fallback?.filter((other) => other !== namespace && mayRead(other)) ?? NONE
}

export function withoutFallbacks(caller: Caller): Caller {
  return { ...caller, fallbacks: NONE }
}

/** What `find` makes of the first of the caller's namespaces in which it finds anything. */
export function findFirst<Found>(
  caller: Caller,
  kind: Kind,
  name: string,
  find: (key: EntryKey) => Promise<Found | undefined>,
): Promise<Found | undefined> {
  let found = find(keyFor(caller, kind, name))
  for (const namespace of caller.fallbacks) {
    found = found.then((earlier) => earlier ?? find({ kind, namespace, name }))
  }
  return found
}

/** `Store.stat`, with each name looked for until a namespace has it. */
export async function statFirst(
  store: Pick<Entries, 'stat'>,
  caller: Pick<Caller, 'namespace' | 'fallbacks'>,
  kind: Kind,
  names: readonly string[],
): Promise<(EntryInfo | undefined)[]> {
  let infos = await store.stat(names.map((name) => keyFor(caller, kind, name)))
  for (const namespace of caller.fallbacks) {
    const absent = names.filter((_, at) => !infos[at])
    if (absent.length === 0) break
    const further = (await store.stat(absent.map((name) => ({ kind, namespace, name })))).values()
    infos = infos.map((info) => info ?? further.next().value)
  }
  return infos
}
