import type { FastifyInstance, FastifyReply } from 'fastify'
import { z } from 'zod'
import { namespaceOf } from '../../routing/http/mount.js'
import type { RouteSpec } from '../../routing/http/route-config.js'
import type { RouteGroup } from '../../routing/http/route-group.js'
import type { Services } from '../../routing/services.js'
import { LOOP_STATUS, TOO_FAR_STATUS, VIA } from '../../upstream/wire/headers.js'
import { AFTER, newsSchema } from '../../upstream/wire/news.js'
import { VERSION } from '../../version.js'

/** The field names are bazel-remote's, so that scripts written for it keep working. */
const status = z.object({
  CurrSize: z.number(),
  UncompressedSize: z.number(),
  MaxSize: z.number(),
  NumFiles: z.number(),
  ServerTime: z.number().describe('In Unix seconds'),
  Version: z.string(),
  News: newsSchema.optional().describe('For a server that has this one as its upstream'),
})

const text = (means: string) => ({ means, type: 'text/plain' })

const SPECS = {
  health: {
    summary: 'Whether the process serves',
    answers: { 200: text('It does'), 503: text('Its store is out of order') },
  },
  ready: {
    summary: 'Whether to send requests here',
    answers: { 200: text('Yes'), 503: text('It is shutting down, or its store is out of order') },
  },
  metrics: { summary: 'Prometheus metrics', answers: { 200: text('The metrics') } },
  status: {
    summary: "The store's size",
    answers: {
      200: { means: 'The sizes', json: status },
      [TOO_FAR_STATUS]: 'The server that asks has too long a chain of upstreams',
      [LOOP_STATUS]: 'The server that asks is among the upstreams of this one',
    },
  },
} satisfies Record<string, RouteSpec>

/** What probes and Prometheus ask. */
function addRoutes(app: FastifyInstance, services: Services) {
  const { config, storeStatus, primary, upstream, metrics, isDraining } = services
  const route = (access: 'public' | 'read', spec: RouteSpec) => ({
    config: { access, spec },
    exposeHeadRoute: true,
  })

  const verdict = (reply: FastifyReply, trouble: string | undefined) =>
    trouble ? reply.code(503).header('retry-after', 1).send(`${trouble}\n`) : 'ok\n'

  app.get('/healthz', route('public', SPECS.health), async (_request, reply) =>
    verdict(reply, storeStatus.fault),
  )

  app.get('/readyz', route('public', SPECS.ready), async (_request, reply) =>
    verdict(reply, isDraining() ? 'shutting down' : storeStatus.fault),
  )

  const metricsAccess = config.auth.protect_metrics ? 'read' : 'public'
  app.get('/metrics', route(metricsAccess, SPECS.metrics), async (_request, reply) =>
    reply.type(metrics.registry.contentType).send(await primary.metricsText()),
  )

  app.get('/status', route('read', SPECS.status), async (request, reply) => {
    const { [VIA]: via, [AFTER]: cursor } = request.headers
    const { name, grants } = request.identity
    const refusal =
      typeof via === 'string' && (await upstream?.passOnProbe(via.split(','), cursor !== undefined))
    if (refusal) return reply.code(refusal).send('a loop of upstreams, or too long a chain\n')
    const usage = await primary.usage()
    return {
      CurrSize: usage.storedBytes,
      UncompressedSize: usage.logicalBytes,
      MaxSize: usage.maxBytes,
      NumFiles: usage.entries,
      ServerTime: Math.floor(Date.now() / 1000),
      Version: VERSION,
      News:
        typeof cursor === 'string'
          ? await primary.news({ name, grants, prefix: namespaceOf(request), cursor })
          : undefined,
    } satisfies z.output<typeof status>
  })
}

export const probes: RouteGroup = { addRoutes, namespaced: /status/, isText: true }
