import { isDeepStrictEqual } from 'node:util'
import type { Work } from '../../concurrency/sharing/work.js'
import type { Scope } from '../../config/permissions.js'
import { CacheError, orUndefined } from '../../errors.js'
import { commonGrants } from '../common-grants.js'
import type { Credential, CredentialSource } from '../credential.js'
import { AccessRefused, grantsOf, type Identity } from '../identity.js'
import type { ResolvedAuth, ResolvedLogin } from '../resolved-auth.js'
import { digesting } from '../static-tokens.js'
import { identityOfPerson } from './claims.js'
import { type Known, KnownSecrets } from './known-secrets.js'
import type { PeopleCalls } from './records.js'
import { PREFIXES } from './secrets.js'

const SIGN_IN_AGAIN = 'Run `aria-cache login`, or make another on the dashboard'

/** People's tokens and sessions. The current rules say what they may do. */
export class PersonalTokens implements CredentialSource {
  takes: CredentialSource['takes']
  /** Undefined unless people can sign in. */
  settings: ResolvedLogin | undefined
  #secrets: KnownSecrets | undefined
  readonly #digestOf = digesting()
  readonly #behind = new WeakMap<Identity, Known>()

  /** The database opens after the settings have been checked. */
  useRecords(records: PeopleCalls): void {
    this.#secrets = new KnownSecrets(
      records,
      (known, isGone) => (isGone ? endWorks(known) : this.#judgeAgain(known)),
      () => this.#endLapsed(),
    )
  }

  reload({ login }: ResolvedAuth): void {
    this.settings = login
    this.takes = login && 'token'
    for (const known of this.#secrets?.all.values() ?? []) this.#judgeAgain(known)
  }

  /** A session that has ended counts as none, since its browser cannot know. */
  identify({ token, session }: Credential): Identity | undefined | Promise<Identity | undefined> {
    const [kind, secret] = session ? (['session', session] as const) : (['token', token] as const)
    if (!this.settings || !this.#secrets || !secret?.startsWith(PREFIXES[kind])) return undefined
    const admit = (known: Known | undefined): Identity | undefined => {
      if (known && !this.#hasExpired(known)) return known.identity ?? this.#judge(known)
      if (kind === 'session') return undefined
      throw known
        ? new AccessRefused('expired', `the token has expired. ${SIGN_IN_AGAIN}`)
        : new AccessRefused(
            'invalid',
            `the token has been revoked, or has expired. ${SIGN_IN_AGAIN}`,
          )
    }
    const found = this.#secrets.find(this.#digestOf(secret))
    return found instanceof Promise ? found.then(admit) : admit(found)
  }

  /** Has a person's request ended, should their token end or lose a right while it runs. */
  watch(identity: Identity, work: Work): void {
    const known = identity.person && this.#behind.get(identity)
    if (known && !work.interruption) known.works.add(work)
  }

  /** Resolves once this worker knows of all changes so far. The others do within a second or two. */
  async refresh(): Promise<void> {
    await this.#secrets?.refresh()
  }

  close(): void {
    this.#secrets?.close()
  }

  #hasExpired({ grounds }: Known): boolean {
    const lifetimeMs = grounds.kind === 'session' ? Infinity : (this.settings?.token_lifetime ?? 0)
    return Math.min(grounds.expiresMs, grounds.createdMs + lifetimeMs) <= Date.now()
  }

  #judge(known: Known): Identity {
    const { id: tokenId, person: id, kind, issuer, claims, scopes } = known.grounds
    if (issuer !== this.settings?.issuer)
      throw new AccessRefused('invalid', "the token's provider is no longer trusted")
    const { name, grants: held } = identityOfPerson(this.settings, JSON.parse(claims))
    const grants =
      scopes === null
        ? held
        : commonGrants(held, grantsOf({ scopes: scopes.split(',') as Scope[] }))
    if (Object.keys(grants).length === 0)
      throw new AccessRefused('scope', `${name} no longer has any of this token's scopes`)
    known.identity = { name, grants, person: { id, tokenId, isSession: kind === 'session' } }
    this.#behind.set(known.identity, known)
    return known.identity
  }

  #judgeAgain(known: Known): void {
    const before = known.identity
    known.identity = undefined
    if (!before || known.works.size === 0) return
    const left = commonGrants(before.grants, orUndefined(() => this.#judge(known))?.grants ?? {})
    if (!isDeepStrictEqual(left, commonGrants(before.grants, before.grants))) endWorks(known)
  }

  #endLapsed(): void {
    const nowMs = performance.now()
    for (const known of this.#secrets?.all.values() ?? []) {
      if (known.works.size === 0) continue
      if (this.#hasExpired(known) || !this.#secrets?.isVouchedFor(known, nowMs)) endWorks(known)
    }
  }
}

/** With this status a client tries again, and is then told why it may not. */
function endWorks({ works }: Known): void {
  for (const work of works.all)
    work.giveWay(new CacheError('unavailable', "the token's rights have ended"))
}
