import { CacheError } from '../../errors.js'
import { parseNamespace } from '../../namespace.js'

/**
 * The routes that may follow a namespace. The earliest match wins, so all after `/kv/` is a key.
 */
const MOUNTED_ROUTE =
  /\/(?:kv(?:\/.*)?|(?:cas|ac|v1\/cache)\/[^/]*|v8\/artifacts(?:\/[^/]*)?|v1\/reports|status)$/s

/** The router cannot match a prefix of any length, so it is given the URL without its namespace. */
export function withoutNamespace(url: string): string {
  const queryAt = url.indexOf('?')
  const route = MOUNTED_ROUTE.exec(queryAt === -1 ? url : url.slice(0, queryAt))
  return route ? url.slice(route.index) : url
}

/** The namespace that `withoutNamespace` took from `originalUrl` to make `routedUrl`. */
export function namespaceOf(originalUrl: string, routedUrl: string): string {
  if (originalUrl.length === routedUrl.length) return ''
  const prefix = originalUrl.slice(0, -routedUrl.length).replace(/^https?:\/\/[^/]*/i, '')
  return parseNamespace(decodePath(prefix))
}

export function decodePath(path: string): string {
  try {
    // Node hands over a URL's bytes as latin1, and some clients send UTF-8 unescaped.
    return decodeURIComponent(path.replace(/[\x80-\xff]/g, escapeByte))
  } catch {
    throw new CacheError('bad-request', 'the path is not valid percent-encoded UTF-8')
  }
}

function escapeByte(byte: string): string {
  return `%${byte.charCodeAt(0).toString(16)}`
}
