import type { FastifyInstance } from 'fastify'
import { authorize, isAllowed } from '../auth/identity.js'
import { OWN_ID, patternsBelow, type Removal, removalSchema } from '../cache/removals/removal.js'
import { namespaceOf } from '../routing/http/mount.js'
import type { RouteSpec } from '../routing/http/route-config.js'
import type { Services } from '../routing/services.js'
import { matchesPattern, namespaceBelow } from '../store/namespace.js'
import { PURGE_ANSWERS, requestIn, runPurge } from './purge-run.js'
import { entryName, namespaceName } from './schemas/fields.js'
import { purgeRequest } from './schemas/purge.js'

const IN_PART =
  'It reached only the namespaces in which the token is an admin, and the rest remains.'

/** The log is shared by all namespaces, so no one removal may fill it. */
const MAX_PATTERNS_BYTES = 4096

const passedOn = removalSchema.omit({ there: true }).extend({
  id: removalSchema.shape.id.regex(OWN_ID),
  key: entryName.optional(),
  namespace: namespaceName.optional(),
  patterns: removalSchema.shape.patterns.refine(
    (lists = []) => Buffer.byteLength(JSON.stringify(lists)) <= MAX_PATTERNS_BYTES,
    `have over ${MAX_PATTERNS_BYTES} bytes`,
  ),
  writer: purgeRequest.shape.writer,
})

const spec: RouteSpec = {
  summary:
    'Take a purge or a delete from a server in front. One key in one namespace needs write, and more needs admin',
  body: passedOn,
  answers: PURGE_ANSWERS,
}

export function addRemovalsRoute(app: FastifyInstance, services: Services): void {
  const config = { access: 'read-or-admin', spec } as const
  app.post('/v1/removals', { config }, async (request, reply) => {
    const { identity } = request
    const asked = await requestIn(passedOn, reply)
    const { patterns = [], ...removal } = below(namespaceOf(request), asked)
    const { namespace, key } = removal
    const isAdmins =
      namespace === undefined ||
      key === undefined ||
      (removal.isPurge && isAllowed(identity, 'admin', namespace))
    const scope = isAdmins ? 'admin' : 'write'
    authorize(identity, scope, namespace)
    const own = [...(identity.grants.admin ?? [])]
    const isWhole = namespace !== undefined || patterns.some((list) => isWithin(list, own))
    const allowed: Removal = {
      ...removal,
      atMs: Math.min(removal.atMs, Date.now()),
      isPurge: isAdmins || undefined,
      patterns: namespace === undefined ? [...patterns, own] : undefined,
    }
    const note = isWhole ? undefined : IN_PART
    return runPurge({ removal: allowed, asked, scope, isPassedOn: true, note }, reply, services)
  })
}

/** In our namespaces. Those of the server in front are below the one in its URL. */
function below(prefix: string, removal: Removal): Removal {
  const { namespace, patterns = [] } = removal
  if (namespace !== undefined) return { ...removal, namespace: namespaceBelow(prefix, namespace) }
  return { ...removal, patterns: [...patterns, ['*']].map((list) => patternsBelow(prefix, list)) }
}

/** Whether every namespace that one of `patterns` matches is matched by one of `wider`. */
function isWithin(patterns: readonly string[], wider: readonly string[]): boolean {
  return patterns.every((pattern) => wider.some((other) => matchesPattern(other, pattern)))
}
