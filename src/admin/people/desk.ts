import type { FastifyRequest } from 'fastify'
import { AccessRefused, type Identity } from '../../auth/identity.js'
import type { PeopleCalls } from '../../auth/people/records.js'
import type { ResolvedLogin } from '../../auth/resolved-auth.js'
import { CacheError } from '../../errors.js'
import { familyOf, listOf } from '../../net/addresses.js'
import { OwnSite } from '../../routing/http/own-site.js'
import type { Services } from '../../routing/services.js'

/** Where a load balancer would be. */
const NEARBY = listOf([
  ...['127.0.0.0/8', '10.0.0.0/8', '172.16.0.0/12', '192.168.0.0/16', '100.64.0.0/10'],
  ...['::1/128', 'fc00::/7'],
])

type Event = 'sign-in' | 'sign-out' | 'token-made' | 'token-revoked' | 'shut-out' | 'let-in'

/** What the routes for people have in common. */
export class Desk {
  readonly #site: OwnSite | undefined

  constructor(private readonly services: Services) {
    this.#site = OwnSite.of(services.config)
  }

  /** Throws unless people can sign in. */
  open(): { site: OwnSite; records: PeopleCalls; login: ResolvedLogin } {
    const { people: records, authenticator } = this.services
    const [site, login] = [this.#site, authenticator.people.settings]
    if (site && records && login) return { site, records, login }
    throw new CacheError(
      'not-found',
      'nobody signs in to this server, since it has no [auth.login]',
    )
  }

  /** For requests that have no credential to count against. */
  countAttempt(request: FastifyRequest, what: string, perMinute: number): Promise<void> {
    return this.services.primary.countUse({ what, perMinute }, addressOf(request))
  }

  /** Whatever the log level, short of silence. */
  audit(request: FastifyRequest, event: Event, by: string, message: string, facts = {}): void {
    const fields = { audit: event, by, from: addressOf(request) }
    const { log } = this.services
    log.child(fields, { level: log.level === 'silent' ? 'silent' : 'info' }).info(facts, message)
  }
}

/** Behind a balancer all clients have its address, and it adds theirs at the end of the header. */
function addressOf({ ip = '', headers }: FastifyRequest): string {
  const isNearby = ip === '' || NEARBY.check(ip, familyOf(ip))
  const named =
    isNearby &&
    String(headers['x-forwarded-for'] ?? '')
      .split(',')
      .at(-1)
  return (named || '').trim().slice(0, 50) || ip
}

/** People belong to no namespace, so only an admin of all may see and change them. */
export function managesPeople({ grants }: Identity): boolean {
  return grants.admin?.includes('*') === true
}

export function checkManagesPeople(identity: Identity): void {
  if (!managesPeople(identity))
    throw new AccessRefused('namespace', 'this needs the admin scope in every namespace')
}

/** Returns the person's id. A token that made tokens would never have to expire. */
export function personInSession({ person }: Identity): string {
  if (person?.isSession) return person.id
  throw new AccessRefused('scope', 'only a person who has signed in to the dashboard can do this')
}
