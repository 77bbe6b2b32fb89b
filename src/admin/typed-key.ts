/** Which entry a person means, who has copied a URL, or what the dashboard shows. */
import { type Identity, isAllowed } from '../auth/identity.js'
import { pagesFor } from '../cache/removals/purge.js'
import { isHash } from '../content/digest.js'
import { CacheError, orUndefined } from '../errors.js'
import type { Entries } from '../store/entries.js'
import { KINDS, type Kind } from '../store/key.js'
import { parseNamespace } from '../store/namespace.js'
import { hasTwin, twinOf } from '../store/reader-share.js'
import type { EntriesQuery } from './schemas/entries.js'

const DEFAULT_LABEL = '(default)'
const HASH_START = /^([0-9a-f]{8,63})(?:…|\.\.\.)?$/i
const ROUTE = /^(?:https?:\/\/[^/]*)?(.*?)(?:^|\/)(kv|ac|cas|v8\/artifacts|v1\/cache)\/(.+)$/s
const KIND_BY_ROUTE: Record<string, Kind> = { 'v8/artifacts': 'turbo', 'v1/cache': 'nx' }

/**
 * The first reading under which there is an entry. The literal one comes first, since a value's key
 * can be any text. It looks only where the identity is an admin, and the caller must still check that.
 */
export async function entryMeantBy(
  typed: EntriesQuery,
  identity: Identity,
  store: Entries,
  basePath: string,
): Promise<EntriesQuery> {
  const namespaces = typed.namespace === DEFAULT_LABEL ? [DEFAULT_LABEL, ''] : [typed.namespace]
  const readings = namespaces
    .map((namespace) => ({ ...typed, namespace }))
    .flatMap((literal) => [literal, ...asPath(literal, basePath)])
    .filter(({ namespace }) => isAllowed(identity, 'admin', namespace))
  for (const reading of readings) {
    const start = HASH_START.exec(reading.key)?.[1]?.toLowerCase()
    if (readings.length === 1 && !start) break
    if (await isThere(store, reading)) return reading
    const key = start && (await hashThatStarts(start, store, reading))
    if (key) return { ...reading, key }
  }
  return readings[0] ?? typed
}

/** As in `/team/kv/dir/file.txt`. A path without a namespace is in the one that was asked for. */
function asPath(literal: EntriesQuery, basePath: string): EntriesQuery[] {
  const [, before = '', route = '', key] = ROUTE.exec(literal.key) ?? []
  const kind = KIND_BY_ROUTE[route] ?? KINDS.find((one) => one === route)
  if (!key || (literal.kind ?? kind) !== kind) return []
  const prefix = `${before}/`.startsWith(`${basePath}/`) ? before.slice(basePath.length) : before
  const namespace = orUndefined(() => parseNamespace(decoded(prefix)))
  if (namespace === undefined) return []
  const keys = new Set([decoded(key.replace(/\?.*/s, '')), key].filter(Boolean))
  return [...keys].map((one) => ({ kind, key: one, namespace: namespace || literal.namespace }))
}

function decoded(text: string): string {
  return orUndefined(() => decodeURIComponent(text)) ?? text
}

async function isThere(store: Entries, reading: EntriesQuery): Promise<boolean> {
  for await (const page of pagesFor(store, reading)) if (page.length > 0) return true
  return false
}

async function hashThatStarts(
  hashStart: string,
  store: Entries,
  { kind: only, namespace: own }: EntriesQuery,
): Promise<string | undefined> {
  const hashes = new Set<string>()
  for (const namespace of hasTwin(own) ? [own, twinOf(own)] : [own]) {
    for (const kind of only ? [only] : KINDS) {
      for await (const page of store.list({ kind, namespace, hashStart })) {
        for (const { key } of page) if (isHash(key.name)) hashes.add(key.name)
        if (hashes.size > 1)
          throw new CacheError('bad-request', 'several keys start like that: give more digits')
      }
    }
  }
  return [...hashes][0]
}
