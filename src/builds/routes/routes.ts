/** The questions about builds. The records decide, by the viewer's namespaces, what each one sees. */
import type { FastifyInstance } from 'fastify'
import { z } from 'zod'
import { CacheError } from '../../errors.js'
import { useApiStyle } from '../../routing/http/api-style.js'
import { checked } from '../../routing/http/json-io.js'
import type { RouteSpec } from '../../routing/http/route-config.js'
import type { RouteGroup } from '../../routing/http/route-group.js'
import type { Services } from '../../routing/services.js'
import type { BuildService } from '../build-service.js'
import type { Viewer } from '../records/queries.js'
import * as Api from '../schemas/builds.js'
import { typedPeriod, withPeriodInMs } from './period.js'

type Given = Services & { builds: BuildService }
type Ids = Record<'id' | 'other', string>

interface Question<Query, Answer> {
  summary: string
  query: Query
  answer: Answer
}

const NOTHING = z.strictObject({})
const params = z.object({ id: Api.build.shape.id, other: z.string() })
const NOT_FOUND = 'No such build in a namespace that the credential may read, or builds are off'
const HOUR_MS = 60 * 60 * 1000

function addRoutes(app: FastifyInstance, services: Given): void {
  const { builds, config } = services
  const publicUrl = config.server.public_url?.replace(/\/+$/, '')
  const linked = <One extends Api.Build>(build: One): One =>
    publicUrl ? { ...build, url: `${publicUrl}/ui/builds/${encodeURIComponent(build.id)}` } : build

  function add<Query extends z.ZodObject, Answer extends z.ZodType>(
    path: string,
    { summary, query, answer }: Question<Query, Answer>,
    ask: (viewer: Viewer, asked: z.output<Query>, ids: Ids) => Promise<z.output<Answer>>,
  ): void {
    const answers = { 200: { means: 'The answer', json: answer } }
    const spec: RouteSpec = path.includes(':id')
      ? { summary, params, query, answers: { ...answers, 404: NOT_FOUND } }
      : { summary, query, answers }
    app.get(`/api/v1/${path}`, { config: { access: 'read', spec } }, async (request) => {
      const { name, isAnonymous, grants } = request.identity
      const viewer = { name: isAnonymous ? undefined : name, readable: grants.read ?? [] }
      const ids = request.params as Ids
      // PostgreSQL would take a NUL for a failure of ours.
      if (Object.values(ids).some((id) => /\p{Cc}/u.test(id)))
        throw new CacheError('not-found', 'there is no such build')
      return ask(viewer, checked(query, request.query), ids)
    })
  }

  useApiStyle(app, services)
  add(
    'builds',
    {
      summary: 'List builds, newest first',
      query: Api.buildsQuery.extend(typedPeriod),
      answer: Api.buildsPage,
    },
    async (viewer, asked) => {
      const whyOff = await builds.whyOff()
      if (whyOff) return { builds: [], next: null, whyOff }
      const page = await builds.list(viewer, withPeriodInMs(asked))
      return { ...page, builds: page.builds.map(linked) }
    },
  )
  add(
    'build-trend',
    {
      summary: 'Hits and misses over time, by branch or by user',
      query: Api.trendQuery.extend(typedPeriod),
      answer: Api.trend,
    },
    async (viewer, asked) => {
      const whyOff = await builds.whyOff()
      if (whyOff) return { stepMs: HOUR_MS, series: [], isCut: false, whyOff }
      return builds.trend(viewer, withPeriodInMs(asked))
    },
  )
  add(
    'builds/:id',
    { summary: "A build's figures and root causes", query: NOTHING, answer: Api.buildDetails },
    async (viewer, _, { id }) => linked(await builds.details(viewer, id)),
  )
  add(
    'builds/:id/misses',
    { summary: "A build's misses, with causes", query: Api.missesQuery, answer: Api.missesPage },
    (viewer, asked, { id }) => builds.misses(viewer, id, asked),
  )
  add(
    'builds/:id/targets',
    { summary: "A build's figures by target", query: Api.targetsQuery, answer: Api.targetsPage },
    (viewer, asked, { id }) => builds.targets(viewer, id, asked),
  )
  add(
    'builds/:id/compare/:other',
    { summary: 'Two builds side by side', query: NOTHING, answer: Api.comparison },
    async (viewer, _, { id, other }) => {
      const comparison = await builds.compare(viewer, id, other)
      return { ...comparison, builds: comparison.builds.map(linked) }
    },
  )
}

export const buildRoutes: RouteGroup<Given> = { addRoutes, isText: true }
