import type { PeerCertificate } from 'node:tls'
import { matchesPattern } from '../store/namespace.js'
import { commonGrants } from './common-grants.js'
import type { Credential, CredentialSource } from './credential.js'
import { grantsOf, type Identity, vouchedName } from './identity.js'
import { anonymousIn, type ResolvedAuth } from './resolved-auth.js'

type Rules = ResolvedAuth['certificates']

/** Client certificates. The holder of one that no rule matches is anonymous. */
export class Certificates implements CredentialSource {
  takes: CredentialSource['takes']
  #auth!: ResolvedAuth

  reload(auth: ResolvedAuth): void {
    this.#auth = auth
    this.takes = auth.certificates.length > 0 ? 'certificate' : undefined
  }

  identify({ certificate }: Credential): Identity | undefined {
    if (!certificate) return undefined
    const under = (rules: Rules) => identityUnder(rules, certificate) ?? anonymousIn(this.#auth)
    return this.#auth.certificateLimits.map(under).reduce(
      (held, limit) => ({
        ...(limit.isAnonymous ? limit : held),
        grants: commonGrants(held.grants, limit.grants),
      }),
      under(this.#auth.certificates),
    )
  }
}

/** The first rule that matches decides. */
function identityUnder(rules: Rules, certificate: PeerCertificate): Identity | undefined {
  const names = namesIn(certificate)
  for (const rule of rules) {
    const name = names.find((one) => matchesPattern(rule.subject, one))
    if (name !== undefined) return { name: vouchedName('cert', name), grants: grantsOf(rule) }
  }
  return undefined
}

/** Node puts a name with a comma or a quote in it into quotes. Those are left out. */
function namesIn({ subject, subjectaltname = '' }: PeerCertificate): string[] {
  const alternatives = subjectaltname
    .split(', ')
    .flatMap((entry) => /^(?:DNS|URI|email):([^"]+)$/.exec(entry)?.[1] ?? [])
  return [[subject?.CN ?? []].flat(), alternatives].flat()
}
