/** Where an entry is, below the upstream's URL. */
import type { EntryKey } from '../../store/key.js'

/** A segment named `kv` would end the namespace there, unless it is escaped. */
export function namespacePath(namespace: string): string {
  if (namespace === '') return ''
  const segments = namespace
    .split('/')
    .map((one) => (one === 'kv' ? '%6Bv' : encodeURIComponent(one)))
  return `/${segments.join('/')}`
}

export function entryPath({ kind, namespace, name }: EntryKey): string {
  const base = namespacePath(namespace)
  if (kind === 'nx') return `${base}/v1/cache/${encodeURIComponent(name)}`
  if (kind !== 'turbo')
    return `${base}/${kind}/${name.split('/').map(encodeURIComponent).join('/')}`
  const slashAt = name.lastIndexOf('/')
  const team = slashAt === -1 ? '' : `?slug=${encodeURIComponent(name.slice(0, slashAt))}`
  return `${base}/v8/artifacts/${encodeURIComponent(name.slice(slashAt + 1))}${team}`
}

/** A proxy on the way would make another path of these, perhaps in another namespace. */
export function hasSafePath({ name }: EntryKey): boolean {
  return !/(?:^|[/\\])\.\.?(?:[/\\]|$)|(?:^|\/)\//.test(name)
}
