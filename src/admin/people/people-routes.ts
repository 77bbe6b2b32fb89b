/** An admin's view of those who have signed in. */
import type { FastifyInstance } from 'fastify'
import { CacheError } from '../../errors.js'
import { checked } from '../../routing/http/json-io.js'
import type { RouteSpec } from '../../routing/http/route-config.js'
import type { Services } from '../../routing/services.js'
import * as api from '../schemas/people.js'
import { checkManagesPeople, Desk } from './desk.js'
import { pageOf } from './paging.js'

const LIST: RouteSpec = {
  summary: 'Everybody who has signed in. It needs the admin scope in every namespace',
  query: api.peopleQuery,
  answers: { 200: { means: 'A page of them', json: api.peoplePage } },
}

const CHANGES = [
  {
    method: 'PUT',
    event: 'shut-out',
    change: 'shutOut',
    summary: "End a person's tokens and sessions, and refuse their sign-ins",
    line: 'shut a person out',
  },
  {
    method: 'DELETE',
    event: 'let-in',
    change: 'letIn',
    summary: 'Let a person sign in again',
    line: 'let a person in again',
  },
] as const

export function addPeopleRoutes(app: FastifyInstance, services: Services): void {
  const desk = new Desk(services)
  const config = { access: 'admin', spec: LIST } as const
  app.get('/api/v1/people', { config }, async (request): Promise<api.PeoplePage> => {
    checkManagesPeople(request.identity)
    const { records } = desk.open()
    const { cursor, name = null } = checked(api.peopleQuery, request.query)
    const { rows, next } = await pageOf(
      cursor,
      (paging) => records.people(name, paging),
      (row) => [row.name, row.id],
    )
    return { people: rows, next }
  })

  for (const { method, event, change, summary, line } of CHANGES) {
    const answers = { 200: { means: 'It is done', json: api.done }, 404: 'There is no such person' }
    app.route({
      method,
      url: '/api/v1/people/:id/shut-out',
      config: { access: 'admin', spec: { summary, params: api.idParams, answers } },
      async handler(request): Promise<api.Done> {
        const { identity } = request
        checkManagesPeople(identity)
        const { id } = checked(api.idParams, request.params)
        if (id === identity.person?.id)
          throw new CacheError('bad-request', 'only another admin can shut you out')
        const name = await desk.open().records[change](id)
        if (name === undefined) throw new CacheError('not-found', 'no such person has signed in')
        desk.audit(request, event, identity.name, line, { person: name, personId: id })
        await services.authenticator.people.refresh()
        return { name }
      },
    })
  }
}
