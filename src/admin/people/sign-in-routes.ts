/** The browser's way to the provider and back. */
import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import { z } from 'zod'
import { AccessRefused } from '../../auth/identity.js'
import { identityOfPerson, nameOf } from '../../auth/people/claims.js'
import type { Provider } from '../../auth/people/provider.js'
import { CacheError, messageOf, orUndefined } from '../../errors.js'
import { sendError } from '../../routing/http/error-response.js'
import { type OwnSite, SESSION_COOKIE } from '../../routing/http/own-site.js'
import type { RouteSpec } from '../../routing/http/route-config.js'
import type { Services } from '../../routing/services.js'
import { Desk } from './desk.js'
import { REFUSAL_POLICY, refusalPage } from './refusal-page.js'

const [FLOW_MS, SESSION_MS] = [15 * 60_000, 12 * 3_600_000]
const SIGN_INS_PER_MINUTE = 120
const [MAX_CLAIMS_BYTES, MAX_NEXT_CHARS] = [64 * 1024, 1000]

const loginQuery = z.object({
  next: z.string().max(MAX_NEXT_CHARS).catch('').describe('The page to come back to, below /ui/'),
})
const flowCookie = z.object({
  flow: z.object({
    state: z.string().min(1),
    nonce: z.string().min(1),
    verifier: z.string().min(1),
  }),
  next: z.string(),
})

const PAGE = { type: 'text/html' }
const LOGIN: RouteSpec = {
  summary: 'Sign in at the identity provider',
  query: loginQuery,
  answers: { 302: 'To the provider', 503: { means: 'The provider is down', ...PAGE } },
}
const CALLBACK: RouteSpec = {
  summary: 'Where the provider sends the browser back',
  answers: {
    302: 'To the dashboard, with a session cookie',
    400: { means: "The provider's answer is wrong, or not this browser's", ...PAGE },
    403: { means: 'No rule gives the person access, or they are shut out', ...PAGE },
    429: { means: 'Too many attempts in this minute', ...PAGE },
  },
}

export function addSignInRoutes(app: FastifyInstance, services: Services): void {
  if (!services.people) return
  const desk = new Desk(services)
  let loading: Promise<Provider> | undefined
  /** Loaded with the first sign-in, so that other servers do not pay for it. */
  function providerAt(site: OwnSite): Promise<Provider> {
    loading ??= import('../../auth/people/provider.js').then(
      ({ Provider }) => new Provider(`${site.url}/auth/callback`),
    )
    return loading
  }

  app.setErrorHandler((error, _request, reply) => {
    services.reportFailure(error)
    reply.raw.setHeader('content-security-policy', REFUSAL_POLICY)
    reply.raw.setHeader('cache-control', 'no-store')
    void sendError(reply, error, { format: ({ message }) => refusalPage(message) })
  })

  app.get('/auth/login', { config: { access: 'public', spec: LOGIN } }, async (request, reply) => {
    const { site, login } = desk.open()
    await desk.countAttempt(request, 'visits to the provider', SIGN_INS_PER_MINUTE)
    const { url, flow } = await (await providerAt(site)).begin(login)
    const next = site.pageFor(loginQuery.parse(request.query).next).slice(0, 2 * MAX_NEXT_CHARS)
    const value = Buffer.from(JSON.stringify({ flow, next })).toString('base64url')
    return redirect(reply, url, site.cookie(flowName(flow.state), value, FLOW_MS))
  })

  /** Resolves to the session's secret. */
  async function signIn(
    request: FastifyRequest,
    query: string,
    { flow }: z.output<typeof flowCookie>,
  ) {
    const { site, login, records } = desk.open()
    const claims = await (await providerAt(site)).finish(login, flow, query)
    const text = JSON.stringify(claims)
    if (Buffer.byteLength(text) > MAX_CLAIMS_BYTES)
      throw new CacheError('too-large', "the provider's claims are over 64 KiB")
    const identity = orUndefined(() => identityOfPerson(login, claims))
    const name = identity?.name ?? nameOf(claims)
    const person = { issuer: login.issuer, subject: String(claims.sub), name, claims: text }
    // Also for one who is refused, whose tokens must lose their rights.
    const { id, isShutOut } = await records.noteSignIn(person, identity !== undefined)
    await services.authenticator.people.refresh()
    if (isShutOut) throw new AccessRefused('scope', `an admin has shut ${name} out of this cache`)
    const { grants } = identity ?? identityOfPerson(login, claims)
    const { secret } = await records.issue(id, {
      kind: 'session',
      name: '',
      lifetimeMs: SESSION_MS,
    })
    desk.audit(request, 'sign-in', name, 'signed in', { personId: id, grants })
    return secret
  }

  app.get(
    '/auth/callback',
    { config: { access: 'public', spec: CALLBACK } },
    async (request, reply) => {
      const { site } = desk.open()
      await desk.countAttempt(request, 'attempts to sign in', SIGN_INS_PER_MINUTE)
      const query = request.url.replace(/^[^?]*\??/, '')
      const name = flowName(new URLSearchParams(query).get('state') ?? '')
      const cookie = Buffer.from(site.cookieIn(request.headers, name) ?? '', 'base64url').toString()
      const begun = orUndefined(() => flowCookie.parse(JSON.parse(cookie)))
      if (!begun)
        throw new CacheError('bad-request', 'this sign-in has expired, or another browser began it')
      const forget = site.cookie(name, '', 0)
      reply.raw.setHeader('set-cookie', forget)
      const secret = await signIn(request, query, begun).catch((error) => {
        desk.audit(request, 'sign-in', 'anonymous', 'refused a sign-in', {
          cause: messageOf(error),
        })
        throw error
      })
      reply.raw.removeHeader('set-cookie')
      return redirect(
        reply,
        site.pageFor(begun.next),
        site.cookie(SESSION_COOKIE, secret, SESSION_MS),
        forget,
      )
    },
  )
}

/** Each tab's sign-in has its own cookie. */
function flowName(state: string): string {
  return `flow-${state.replace(/[^\w-]/g, '').slice(0, 8)}`
}

function redirect(reply: FastifyReply, url: string, ...cookies: string[]): FastifyReply {
  const headers = { 'cache-control': 'no-store', 'referrer-policy': 'no-referrer' }
  return reply.headers({ ...headers, 'set-cookie': cookies }).redirect(url)
}
