/** What the routes under `/api/v1/builds` take and give. */
import { z } from 'zod'

const outcome = z.enum(['succeeded', 'failed', 'running', 'unknown'])
const name = z.string().max(300)

export const cause = z.object({
  kind: z.enum([
    ...(['new', 'arguments', 'environment', 'inputs', 'tools', 'platform', 'dependency'] as const),
    ...(['evicted', 'incomplete', 'purged', 'never-stored', 'other-namespace', 'unknown'] as const),
  ]),
  change: z.enum(['changed', 'added', 'removed', 'reordered']).optional(),
  argument: name.optional(),
  was: name.optional().describe('The argument that a changed one has replaced'),
  variable: name.optional(),
  property: name.optional().describe('Of the platform'),
  file: name.optional(),
  target: name.optional().describe('The target that has made a changed input'),
  namespace: name.optional().describe('Another one, which has the result or the compared run'),
  detail: name.optional().describe("The client's own words"),
})

const figures = {
  hits: z.number(),
  misses: z.number(),
  savedMs: z.number(),
  downloadedBytes: z.number(),
  uploadedBytes: z.number(),
}

export const build = z.object({
  id: z.string().describe('The invocation id'),
  url: z.string().optional().describe('Its page, if `server.public_url` is set'),
  namespace: z.string().nullable().describe('Null if it has sent only events, and named none'),
  credential: z.string(),
  tool: z.string(),
  user: z.string().describe("As the client says, or else the credential's name"),
  host: z.string(),
  command: z.string(),
  branch: z.string(),
  commit: z.string(),
  outcome,
  startedMs: z.number(),
  endedMs: z.number().nullable(),
  ...figures,
})

const named = { target: z.string(), mnemonic: z.string() }
export const targetFigures = z.object({ ...named, ...figures })

const summary = z.object({
  rootCauses: z
    .array(z.object({ cause, misses: z.number(), targets: z.array(z.string()) }))
    .describe('With the misses that follow from each, and a few targets where it struck first'),
  rootCauseCount: z.number().describe('More than are listed, if the list is cut'),
  slowest: z.array(z.object({ ...named, ranMs: z.number() })).describe('Among the misses'),
  nondeterministic: z.array(z.object(named)).describe('Misses with other outputs than before'),
  nondeterministicCount: z.number(),
})

export const buildDetails = build.extend({
  ...summary.shape,
  largestTransfers: z.array(targetFigures),
  isExplained: z.boolean().describe('False while the causes are still being worked out'),
  isPartial: z.boolean().describe('Some of its traffic was dropped'),
  log: z.string().nullable().describe('Of its execution log: `read`, or why it was refused'),
})

const page = {
  limit: z.coerce.number().int().min(1).max(1000).default(100),
  cursor: z
    .string()
    .regex(/^\d{1,15}(?:-\d{1,15})?$/, 'must be the `next` of an earlier page')
    .optional(),
}
const next = z.string().nullable().describe('The cursor of the next page, if there is one')
const timeMs = z.coerce.number().int().min(0)
const wanted = name.regex(/^\P{Cc}*$/u, 'cannot hold control characters')
const whyOff = z.string().optional().describe('Why this server records no builds, if it does not')

const filters = {
  namespace: wanted.optional().describe('Empty for the default one'),
  user: wanted.optional(),
  branch: wanted.optional(),
  commit: wanted.optional().describe('Or its start'),
  search: wanted.optional().describe('Text in the id, command, user, host, branch or commit'),
  sinceMs: timeMs.optional(),
  untilMs: timeMs.optional(),
}

export const buildsQuery = z.strictObject({ ...filters, ...page })
export const buildsPage = z.object({ builds: z.array(build), next, whyOff })

export const missesQuery = z.strictObject({ ...page, target: wanted.optional() })
export const missesPage = z.object({
  misses: z.array(z.object({ ...named, action: z.string(), causes: z.array(cause) })),
  next,
})

export const targetsQuery = z.strictObject(page)
export const targetsPage = z.object({ targets: z.array(targetFigures), next })

export const comparison = z.object({
  builds: z.array(buildDetails).describe('The two, in the order asked'),
  targets: z
    .array(z.object({ ...named, hits: z.array(z.number()), misses: z.array(z.number()) }))
    .describe('Those that missed a different number of times, with the figures of each build'),
  isCut: z.boolean(),
})

export const trendQuery = z.strictObject({ ...filters, by: z.enum(['branch', 'user']) })
export const trend = z.object({
  stepMs: z.number(),
  series: z
    .array(
      z.object({
        name: z.string(),
        points: z.array(
          z.object({ atMs: z.number(), builds: z.number(), hits: z.number(), misses: z.number() }),
        ),
      }),
    )
    .describe('The busiest first'),
  isCut: z.boolean(),
  whyOff,
})

export type Outcome = z.output<typeof outcome>
export type Cause = z.output<typeof cause>
export type Build = z.output<typeof build>
export type Summary = z.output<typeof summary>
export type BuildDetails = z.output<typeof buildDetails>
export type TargetFigures = z.output<typeof targetFigures>
export type BuildsQuery = z.output<typeof buildsQuery>
export type BuildsPage = z.output<typeof buildsPage>
export type MissesQuery = z.output<typeof missesQuery>
export type MissesPage = z.output<typeof missesPage>
export type TargetsQuery = z.output<typeof targetsQuery>
export type TargetsPage = z.output<typeof targetsPage>
export type Comparison = z.output<typeof comparison>
export type TrendQuery = z.output<typeof trendQuery>
export type Trend = z.output<typeof trend>
