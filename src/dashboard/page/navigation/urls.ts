/** Where things are. All follows from the script's own URL, which has any path that a proxy adds. */

export type Query = Record<string, string | number | undefined>

/** It ends in `/ui/`. */
export const PAGES_URL = new URL('.', import.meta.url).href

/** Where clients reach the server. */
export const SERVER_URL = new URL('..', PAGES_URL).href.replace(/\/$/, '')

/** Where people sign in, if they do. */
export const LOGIN_URL = document.querySelector<HTMLMetaElement>('meta[name=login-url]')?.content

export function withQuery(path: string, query: Query): string {
  const pairs = Object.entries(query).flatMap(([name, value]) =>
    value === undefined ? [] : [[name, String(value)]],
  )
  return pairs.length === 0 ? path : `${path}?${new URLSearchParams(pairs)}`
}

/** Of a build's page below `/ui/`, and of its figures below `/api/v1/`. */
export function buildPath(id: string): string {
  return `builds/${encodeURIComponent(id)}`
}
