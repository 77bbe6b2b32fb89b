/** How `aria-cache login` gets its token: see auth/people/confirmations.ts. */
import type { FastifyInstance } from 'fastify'
import { checked, jsonIn } from '../../routing/http/json-io.js'
import type { Access, RouteSpec } from '../../routing/http/route-config.js'
import type { Services } from '../../routing/services.js'
import * as api from '../schemas/people.js'
import { Desk, personInSession } from './desk.js'

/** For each address, which may be that of a whole office. A waiting command asks 60 times a minute. */
const [CODES_PER_MINUTE, REDEMPTIONS_PER_MINUTE] = [60, 1200]
/** For each person. */
const CONFIRMATIONS = { perMinute: 10, what: 'attempts at codes' }
const TOO_MANY = 'Too many in this minute'

const SPECS = {
  addresses: {
    summary: 'Where clients reach this server',
    answers: { 200: { means: 'Its addresses', json: api.addresses } },
  },
  start: {
    summary: 'Get a code for a person to confirm',
    answers: { 200: { means: 'The code', json: api.newCode }, 429: TOO_MANY },
  },
  confirm: {
    summary: 'Confirm a code. It takes a session',
    body: api.confirmation,
    answers: {
      200: { means: 'The command line has its token', json: api.confirmed },
      404: 'Nothing has redeemed it within six seconds',
      409: 'It has been used',
      429: TOO_MANY,
    },
  },
  redeem: {
    summary: "Trade a code's secret for a token. Ask every second",
    body: api.redemption,
    answers: {
      200: { means: 'The token, once the code is confirmed', json: api.redeemed },
      409: 'It has been used',
      410: 'It has expired',
      429: TOO_MANY,
    },
  },
} satisfies Record<string, RouteSpec>

export function addCodeRoutes(app: FastifyInstance, services: Services): void {
  const { config, primary } = services
  const desk = new Desk(services)
  const route = (spec: RouteSpec, access: Access = 'public') => ({ config: { access, spec } })

  app.get(
    '/api/v1/addresses',
    route(SPECS.addresses),
    async (): Promise<api.Addresses> => ({
      url: config.server.public_url ?? null,
      grpcUrl: config.grpc.public_url ?? null,
      grpcPort: await primary.grpcPort(),
    }),
  )

  app.post('/api/v1/login/start', route(SPECS.start), async (request): Promise<api.NewCode> => {
    const { site, records } = desk.open()
    await desk.countAttempt(request, 'requests for codes', CODES_PER_MINUTE)
    return { ...(await records.newCode()), url: `${site.url}/ui/login` }
  })

  app.post(
    '/api/v1/login/confirm',
    route(SPECS.confirm, 'credential'),
    async (request, reply): Promise<api.Confirmed> => {
      const person = personInSession(request.identity)
      await primary.countUse(CONFIRMATIONS, person)
      const { code } = checked(api.confirmation, await jsonIn(request, reply))
      return { machine: await desk.open().records.confirmCode(person, code) }
    },
  )

  app.post(
    '/api/v1/login/redeem',
    route(SPECS.redeem),
    async (request, reply): Promise<api.Redeemed> => {
      const { records, login } = desk.open()
      await desk.countAttempt(request, 'attempts to redeem codes', REDEMPTIONS_PER_MINUTE)
      const { secret, machine } = checked(api.redemption, await jsonIn(request, reply))
      const person = await records.redeemCode(secret, machine)
      if (!person) return { login: null }
      const name = `aria-cache login on ${machine}`
      const made = await records.issue(person.id, {
        kind: 'token',
        name,
        lifetimeMs: login.token_lifetime,
      })
      const { id, expiresMs } = made
      const facts = { tokenId: id, tokenName: name, expires: new Date(expiresMs) }
      desk.audit(request, 'token-made', person.name, 'made a token', facts)
      return { login: { id, token: made.secret, expiresMs, name: person.name } }
    },
  )
}
