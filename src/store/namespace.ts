import { CacheError } from '../errors.js'

export const MAX_NAMESPACE_BYTES = 255

/** The canonical form of a namespace: its segments joined by single slashes. */
export function parseNamespace(text: string): string {
  if (text === '') return ''
  const segments = text.split('/').filter((segment) => segment !== '')
  const namespace = segments.join('/')
  if (Buffer.byteLength(namespace) > MAX_NAMESPACE_BYTES) {
    throw new CacheError('bad-request', `a namespace has at most ${MAX_NAMESPACE_BYTES} bytes`)
  }
  if (/[\p{Cc}\p{Cs}]/u.test(namespace)) {
    throw new CacheError('bad-request', 'a namespace cannot hold control characters')
  }
  // Proxies resolve these, so one URL could mean two namespaces.
  if (segments.includes('.') || segments.includes('..')) {
    throw new CacheError('bad-request', 'a namespace cannot have . or .. as a segment')
  }
  return namespace
}

/** In a pattern, `*` stands for any text, slashes included. Everything else stands for itself. */
export function matchesPattern(pattern: string, text: string): boolean {
  if (pattern === '*') return true
  const [first = '', ...rest] = pattern.split('*')
  const last = rest.pop()
  if (last === undefined) return text === first
  if (!text.startsWith(first)) return false
  let at = first.length
  for (const part of rest) {
    const found = text.indexOf(part, at)
    if (found === -1) return false
    at = found + part.length
  }
  return text.length - last.length >= at && text.endsWith(last)
}

/** What a server calls a namespace of another server's, all of which are below `prefix` there. */
export function namespaceBelow(prefix: string, namespace: string): string {
  return prefix === '' || namespace === '' ? prefix + namespace : `${prefix}/${namespace}`
}
