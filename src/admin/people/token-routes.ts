/** A person's own tokens and session, and for an admin everybody's tokens. */
import type { FastifyInstance, FastifyRequest } from 'fastify'
import { AccessRefused, hasScope, type Identity } from '../../auth/identity.js'
import { SCOPES, type Scope } from '../../config/permissions.js'
import { CacheError } from '../../errors.js'
import { checked, jsonIn } from '../../routing/http/json-io.js'
import { SESSION_COOKIE } from '../../routing/http/own-site.js'
import type { RouteSpec } from '../../routing/http/route-config.js'
import type { Services } from '../../routing/services.js'
import * as api from '../schemas/people.js'
import { Desk, managesPeople, personInSession } from './desk.js'
import { pageOf } from './paging.js'

const SPECS = {
  list: {
    summary: "The caller's tokens, or everybody's for an admin",
    query: api.tokensQuery,
    answers: { 200: { means: 'A page of them', json: api.tokensPage } },
  },
  make: {
    summary: 'Make a token. It takes a session, and no token will do',
    body: api.tokenRequest,
    answers: { 200: { means: 'The token', json: api.newToken }, 409: 'The person has too many' },
  },
  revoke: {
    summary: 'Revoke a token',
    params: api.idParams,
    answers: {
      200: { means: 'It is revoked', json: api.done },
      404: 'The caller has no such token',
    },
  },
  session: {
    summary: 'Who the caller is',
    answers: { 200: { means: 'The caller', json: api.session } },
  },
  signOut: {
    summary: 'End the session, or revoke the token, that makes this request',
    answers: { 200: { means: 'It has ended', json: api.done } },
  },
} satisfies Record<string, RouteSpec>

export function addTokenRoutes(app: FastifyInstance, services: Services): void {
  const desk = new Desk(services)
  const route = (spec: RouteSpec) => ({ config: { access: 'credential', spec } }) as const

  async function revoke(request: FastifyRequest, id: string, person: string | null) {
    const row = await desk.open().records.revoke(id, person)
    if (!row) throw new CacheError('not-found', 'you have no token with this id')
    const { identity } = request
    if (identity.person?.isSession && identity.person.tokenId === id) {
      desk.audit(request, 'sign-out', identity.name, 'signed out')
    } else {
      const facts = { tokenId: id, tokenName: row.name, person: row.person }
      desk.audit(request, 'token-revoked', identity.name, 'revoked a token', facts)
    }
    await services.authenticator.people.refresh()
    return { name: row.name }
  }

  app.get('/api/v1/tokens', route(SPECS.list), async (request): Promise<api.TokensPage> => {
    const own = ownerFor(request.identity)
    const { records, login } = desk.open()
    const { cursor, person = own } = checked(api.tokensQuery, request.query)
    if (own !== null && person !== own)
      throw new AccessRefused('scope', "only an admin sees another person's tokens")
    const { rows, next } = await pageOf(
      cursor,
      (paging) => records.tokens(person, Date.now() - login.token_lifetime, paging),
      (row) => [row.person, row.id],
    )
    const tokens = rows.map((row) => ({
      ...row,
      scopes: (row.scopes?.split(',') as Scope[] | undefined) ?? null,
      expiresMs: Math.min(row.expiresMs, row.createdMs + login.token_lifetime),
    }))
    return { tokens, next }
  })

  app.post('/api/v1/tokens', route(SPECS.make), async (request, reply): Promise<api.NewToken> => {
    const { identity } = request
    const person = personInSession(identity)
    const { records, login } = desk.open()
    const asked = checked(api.tokenRequest, await jsonIn(request, reply))
    const scopes = asked.scopes && SCOPES.filter((scope) => asked.scopes?.includes(scope))
    const lacking = scopes?.find((scope) => !hasScope(identity, scope))
    if (lacking) throw new AccessRefused('scope', `you lack the ${lacking} scope`)
    const { name } = asked
    const wanted = { kind: 'token', name, scopes, lifetimeMs: login.token_lifetime } as const
    const { id, secret, expiresMs } = await records.issue(person, wanted)
    const facts = { tokenId: id, tokenName: name, scopes, expires: new Date(expiresMs) }
    desk.audit(request, 'token-made', identity.name, 'made a token', facts)
    return { id, token: secret, expiresMs }
  })

  app.delete('/api/v1/tokens/:id', route(SPECS.revoke), async (request): Promise<api.Done> => {
    const { id } = checked(api.idParams, request.params)
    return revoke(request, id, ownerFor(request.identity))
  })

  app.get(
    '/api/v1/session',
    route(SPECS.session),
    async ({ identity }): Promise<api.Session> => ({
      name: identity.name,
      personId: identity.person?.id ?? null,
      scopes: SCOPES.filter((scope) => identity.grants[scope]),
      managesPeople: managesPeople(identity),
    }),
  )

  app.delete('/api/v1/session', route(SPECS.signOut), async (request, reply): Promise<api.Done> => {
    const { person, name } = request.identity
    if (!person) throw new AccessRefused('scope', "this credential is no person's")
    await revoke(request, person.tokenId, person.id)
    if (person.isSession) reply.header('set-cookie', desk.open().site.cookie(SESSION_COOKIE, '', 0))
    return { name }
  })
}

/** The person whose tokens the caller may see and revoke. Null for everybody's. */
function ownerFor(identity: Identity): string | null {
  if (managesPeople(identity)) return null
  if (identity.person) return identity.person.id
  throw new AccessRefused(
    'scope',
    "this needs a person's token, or the admin scope in every namespace",
  )
}
