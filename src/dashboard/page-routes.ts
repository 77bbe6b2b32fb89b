import fs from 'node:fs/promises'
import type { FastifyInstance, FastifyReply } from 'fastify'
import { z } from 'zod'
import { OwnSite } from '../routing/http/own-site.js'
import { PACKAGE_DIR } from '../version.js'
import type { DashboardServices } from './services.js'

/** No inline code, no other origin, and no way to turn text into markup. */
const POLICY = [
  "default-src 'none'",
  "script-src 'self'",
  "style-src 'self'",
  "img-src 'self'",
  "connect-src 'self'",
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
  "require-trusted-types-for 'script'",
  "trusted-types 'none'",
].join('; ')

const HEADERS = {
  'content-security-policy': POLICY,
  'x-content-type-options': 'nosniff',
  'referrer-policy': 'no-referrer',
  'cache-control': 'no-cache',
}

const FILES = { 'app.js': 'text/javascript', 'app.css': 'text/css', 'icon.svg': 'image/svg+xml' }

/** All are one document, whose script draws the page for its URL. */
const PAGES = {
  '/ui/': 'The overview',
  '/ui/builds': 'The list of builds',
  '/ui/builds/:id': "A build's page",
  '/ui/compare': 'Two builds side by side',
  '/ui/trends': 'Hit rate over time, by branch and by user',
  '/ui/usage': 'Who uses the cache, and who fills it',
  '/ui/tokens': "A person's tokens, and everybody's for an admin",
  '/ui/login': 'Where a person confirms the code of `aria-cache login`',
}

const params = z.object({ id: z.string().describe('The invocation id') })

/** The dashboard's files. They are the same on every server: all figures come through the API. */
export function addPageRoutes(
  app: FastifyInstance,
  { config, protocols }: DashboardServices,
): void {
  for (const [name, type] of Object.entries(FILES)) {
    const spec = {
      summary: `The dashboard's ${name}`,
      answers: { 200: { means: 'The file', type } },
    }
    app.get(`/ui/${name}`, { config: { access: 'public', spec } }, async (_request, reply) =>
      send(reply, type, await read(name)),
    )
  }

  const choices = Object.entries(protocols)
    .map(([label, { title }]) => `<option value="${label}">${title}</option>`)
    .join('')
  const site = OwnSite.of(config)
  const login = site
    ? `<meta name="login-url" content="${site.url.replaceAll('&', '&amp;')}/auth/login">`
    : ''
  for (const [url, summary] of Object.entries(PAGES)) {
    const spec = { summary, params, answers: { 200: { means: 'The page', type: 'text/html' } } }
    // Its files are named relative to it, so that they are found behind a proxy that adds a path.
    const toFiles = '../'.repeat(url.split('/').length - '/ui/'.split('/').length)
    app.get(url, { config: { access: 'public', spec } }, async (_request, reply) => {
      const page = (await read('index.html')).replaceAll('="./', `="${toFiles}`)
      return send(
        reply,
        'text/html',
        page.replace('<!-- protocols -->', () => choices).replace('<!-- login -->', () => login),
      )
    })
  }

  const spec = { summary: 'Go to the dashboard', answers: { 302: 'To /ui/' } }
  const basePath = config.server.base_path
  const options = { config: { access: 'public', spec } } as const
  // Relative, so that they hold behind a proxy that adds a path.
  app.get('/ui', options, (_request, reply) => reply.redirect('ui/'))
  app.get('/', { ...options, exposeHeadRoute: true }, ({ originalUrl }, reply) => {
    const endsInBase = basePath !== '' && originalUrl.split('?')[0]?.endsWith(basePath)
    return reply.redirect(endsInBase ? `${basePath.split('/').at(-1)}/ui/` : 'ui/')
  })
}

function read(name: string): Promise<string> {
  return fs.readFile(`${PACKAGE_DIR}/dist/ui/${name}`, 'utf8')
}

function send(reply: FastifyReply, type: string, content: string): FastifyReply {
  return reply.headers(HEADERS).type(`${type}; charset=utf-8`).send(content)
}
