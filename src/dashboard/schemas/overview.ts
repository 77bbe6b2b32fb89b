/** What `GET /api/v1/overview` takes and gives. The dashboard is drawn from it. */
import { z } from 'zod'
import { TROUBLES } from '../../upstream/link/failure.js'
import { finding } from '../history/history.js'
import { RANGE_NAMES } from '../history/ranges.js'

export const overviewQuery = (protocols: string[]) =>
  z.strictObject({
    range: z.enum(RANGE_NAMES).default('24h'),
    namespace: z.string().optional().describe('Only this namespace. Empty for the default one'),
    protocol: z.enum(protocols).optional().describe('Only this protocol'),
  })

const figures = z.object({
  hits: z.number().describe('Lookups of actions and task results that hit. Blobs do not count'),
  misses: z.number(),
  sentBytes: z.number(),
  receivedBytes: z.number(),
  savedMs: z.number().describe('The durations that clients stored with the results that hit'),
  timedHits: z.number().describe('The hits whose result had a duration'),
  savedBytes: z.number().describe('Of spliced blobs, what was neither uploaded nor stored again'),
})

const upstream = z.object({
  url: z.string(),
  state: z.enum(['starting', 'up', ...TROUBLES]).describe('Unless it is up, it is not asked'),
  lastFailure: z.object({ atMs: z.number(), cause: z.string() }).nullable(),
  sendsWrites: z.boolean(),
  queue: z.object({
    entries: z.number(),
    fill: z.number().describe('From 0 to 1'),
    waitedMs: z.number().describe('By the oldest entry'),
  }),
  dropped: z
    .array(z.object({ cause: z.string(), count: z.number() }))
    .describe('Writes that will not reach it, since this server started'),
})

const patterns = z.array(z.string()).readonly().optional()

const viewer = z.object({
  name: z.string(),
  isAnonymous: z.boolean(),
  isAdmin: z.boolean(),
  isInSession: z.boolean().describe('A person who has signed in through the identity provider'),
  grants: z
    .object({ read: patterns, write: patterns, 'write-blobs': patterns, admin: patterns })
    .describe('For each scope that it has, its namespaces. A * stands for any text'),
})

const omittedFindings = z.object({
  earlier: z.number().describe('Those from before the range'),
  elsewhere: z.number().describe('Those in other namespaces than the one asked for'),
  forgottenUntilMs: z
    .number()
    .nullable()
    .describe('Only the latest are kept: some up to this time may have fallen off the list'),
})

const omitted = z.object({
  conflicts: omittedFindings,
  verifyFailures: omittedFindings,
  namespaces: z.number().describe('The quietest, which `namespaces` lacks'),
  mayLackTraffic: z
    .boolean()
    .describe('Quiet namespaces were not kept apart, so figures for only some may be too low'),
  mayLackReasons: z.boolean().describe('The same for rare reasons'),
})

export const overview = z.object({
  version: z.string(),
  backend: z.enum(['disk', 's3', 'azure', 'gcs', 'memory']),
  coverage: z.enum(['replica', 'fleet']).describe('Whose requests the figures count'),
  viewer,
  isOpen: z.boolean().describe('No client needs a credential'),
  grpcPort: z.number().nullable(),
  grpcUrl: z.string().nullable().describe('`grpc.public_url`'),
  upstream: upstream.nullable().describe('The cache behind this replica'),
  fill: z.object({
    entries: z.number(),
    storedBytes: z.number(),
    logicalBytes: z.number(),
    maxBytes: z.number(),
    highWatermark: z.number(),
    lowWatermark: z.number(),
  }),
  rules: z
    .array(
      z.object({
        match: z.string(),
        entries: z.number(),
        storedBytes: z.number(),
        maxBytes: z.number().nullable(),
        ttlMs: z.number().nullable(),
      }),
    )
    .describe('The namespace rules that set a limit, where the viewer may see all that they match'),
  namespaces: z.array(z.string()).describe('Those with traffic in the range, whatever the filters'),
  stepMs: z.number(),
  points: z.array(figures.extend({ atMs: z.number() })).describe('One for each step, oldest first'),
  totals: figures,
  byNamespace: z
    .array(figures.extend({ namespace: z.string().nullable() }))
    .describe('Busiest first. Null stands for the many that were too quiet to keep apart'),
  byProtocol: z.array(figures.extend({ protocol: z.string() })),
  survival: z
    .array(z.object({ upToMs: z.number().nullable(), entries: z.number() }))
    .describe('Evicted entries of the whole cache, by how long they had gone unused'),
  conflicts: z.array(finding).describe('Non-deterministic actions, newest first'),
  verifyFailures: z.array(finding).describe('Hits that differed from a rebuild, newest first'),
  missReasons: z
    .array(z.object({ reason: z.string().nullable(), count: z.number() }))
    .describe('As `aria-cache run` reports them, most frequent first. Null stands for rare ones'),
  omitted: omitted.describe('What the lists leave out, of all that the viewer may see'),
})

export type OverviewQuery = z.output<ReturnType<typeof overviewQuery>>
export type UpstreamStatus = z.output<typeof upstream>
export type Overview = z.output<typeof overview>
