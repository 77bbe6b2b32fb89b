import type { UrlPattern } from '../../../config/url-pattern.js'
import { matchesPattern } from '../../../store/namespace.js'

export class NotAllowed extends Error {}

/** `public` is for a host that only a wildcard admits, which must then have a public address. */
export type Admission = 'any' | 'public' | undefined

/** An origin may decode these before it resolves dots, and so leave the path that is allowed. */
const HIDDEN_DOTS = /(?:\/|%2f|%5c)(?:\.|%2e){2}(?:$|\/|%2f|%5c|;|%3b)/i

export function admissionOf(patterns: readonly UrlPattern[], url: URL): Admission {
  const matches = patterns.filter(
    ({ protocol, hostname, port, pathname }) =>
      protocol === url.protocol &&
      matchesPattern(hostname, url.hostname) &&
      matchesPattern(port, url.port) &&
      (pathname === '/*' ||
        (matchesPattern(pathname, url.pathname) && !HIDDEN_DOTS.test(url.pathname))),
  )
  if (matches.length === 0) return undefined
  return matches.some(({ hostname }) => !hostname.includes('*')) ? 'any' : 'public'
}
