import { hash } from 'node:crypto'
import type { IncomingHttpHeaders } from 'node:http'
import { AccessRefused } from '../../auth/identity.js'
import type { Config } from '../../config/schema.js'

export const SESSION_COOKIE = 'session'

/** The server as browsers know it: its URL, its cookies and its origin. */
export class OwnSite {
  /** Without a slash at its end. */
  readonly url: string
  readonly #origin: URL
  /** Cookies ignore ports, so caches on one host need names of their own. */
  readonly #prefix: string

  /** Undefined in a server to which nobody signs in. */
  static of({ auth, server }: Config): OwnSite | undefined {
    return auth.login && server.public_url ? new OwnSite(server.public_url) : undefined
  }

  private constructor(publicUrl: string) {
    this.#origin = new URL(publicUrl)
    this.url = (this.#origin.origin + this.#origin.pathname).replace(/\/+$/, '')
    // A neighbouring subdomain cannot set a cookie whose name starts so.
    const guard = this.#isSecure ? '__Host-' : ''
    this.#prefix = `${guard}aria-${hash('sha256', this.url).slice(0, 8)}-`
  }

  cookieIn({ cookie }: IncomingHttpHeaders, name: string): string | undefined {
    const start = `${this.#prefix}${name}=`
    return cookie
      ?.split(/; */)
      .find((pair) => pair.startsWith(start))
      ?.slice(start.length)
  }

  /** For Set-Cookie. Strict would keep it from the way back from the provider. */
  cookie(name: string, value: string, lifetimeMs: number): string {
    const secure = this.#isSecure ? '; Secure' : ''
    return `${this.#prefix}${name}=${value}; Max-Age=${Math.floor(lifetimeMs / 1000)}; Path=/; HttpOnly; SameSite=Lax${secure}`
  }

  /** SameSite is not enough, since another port or subdomain is the same site. */
  checkOrigin({ origin, 'sec-fetch-site': site }: IncomingHttpHeaders): void {
    const isOurs = site === undefined ? origin === this.#origin.origin : site === 'same-origin'
    if (!isOurs) throw new AccessRefused('host', `only the pages at ${this.url} can ask for this`)
  }

  /** The page that `wanted` names, if it is one of ours, and otherwise the overview. */
  pageFor(wanted: string): string {
    const pages = `${this.url}/ui/`
    const href = URL.canParse(wanted, pages) ? new URL(wanted, pages).href : ''
    return href.startsWith(pages) ? href : pages
  }

  get #isSecure(): boolean {
    return this.#origin.protocol === 'https:'
  }
}
