import fs from 'node:fs/promises'
import type { FastifyInstance } from 'fastify'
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

const FILES = [
  { url: '/ui/', name: 'index.html', type: 'text/html' },
  { url: '/ui/app.js', name: 'app.js', type: 'text/javascript' },
  { url: '/ui/app.css', name: 'app.css', type: 'text/css' },
  { url: '/ui/icon.svg', name: 'icon.svg', type: 'image/svg+xml' },
]

/** The dashboard's files. They are the same on every server: all figures come through the API. */
export function addPageRoutes(
  app: FastifyInstance,
  { config, protocols }: DashboardServices,
): void {
  const choices = Object.entries(protocols)
    .map(([label, { title }]) => `<option value="${label}">${title}</option>`)
    .join('')
  for (const { url, name, type } of FILES) {
    const spec = {
      summary: `The dashboard's ${name}`,
      answers: { 200: { means: 'The file', type } },
    }
    app.get(url, { config: { access: 'public', spec } }, async (_request, reply) => {
      const text = await fs.readFile(`${PACKAGE_DIR}/dist/ui/${name}`, 'utf8')
      const content = text.replace('<!-- protocols -->', () => choices)
      return reply.headers(HEADERS).type(`${type}; charset=utf-8`).send(content)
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
