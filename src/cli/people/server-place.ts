import type { Addresses } from '../../admin/schemas/people.js'
import { isAt, type Login, readLogins } from '../../client/logins.js'
import { SetupError } from '../../errors.js'
import { askOnce } from '../admin-api.js'

/** Asks the server at a URL, which may have a namespace, where it begins and where its gRPC is. */
export async function placeOf(
  url: string,
  signal?: AbortSignal,
): Promise<Pick<Login, 'url' | 'grpc'>> {
  const said = await askOnce<Addresses>({ url, token: '' }, 'addresses', { signal })
  const { origin, hostname } = new URL(url)
  const based = origin + new URL(said.url ?? origin).pathname.replace(/\/+$/, '')
  const port = said.grpcPort ? `${hostname}:${said.grpcPort}` : undefined
  return {
    url: isAt(based, url) ? based : origin,
    grpc: said.grpcUrl ? authorityOf(said.grpcUrl) : port,
  }
}

/** `HOST:PORT`. gRPC's port is 443 unless it is named, with or without TLS. */
export function authorityOf(url: string): string {
  const { hostname, port } = new URL(url.replace(/^\w+:/, 'https:'))
  return `${hostname}:${port || 443}`
}

/** The server that is named, or else the only one that has a login. Undefined if there is none. */
export function namedServer(given: string | undefined): string | undefined {
  const { env } = process
  const named = given?.trim() || env.ARIA_CACHE_URL?.trim()
  const urls = readLogins(env).map(({ url }) => url)
  if (!named && urls.length > 1)
    throw new SetupError(`name one of these servers: ${urls.join(', ')}.`)
  return named || urls[0]
}

/** As a person types or pastes it: perhaps without its scheme, or as a link to one of its pages. */
export function typedUrl(typed: string): string {
  const url = typed.includes('://') ? typed : `https://${typed}`
  if (!/^https?:\/\//i.test(url) || !URL.canParse(url))
    throw new SetupError(
      "the URL must be that of the server's dashboard, with https:// or http://.",
    )
  const { origin, pathname } = new URL(url)
  return origin + pathname.replace(/\/ui(?:\/.*)?$|\/+$/, '')
}
