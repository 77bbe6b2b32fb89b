/** What `POST /api/v1/purge` takes and gives. */
import { z } from 'zod'
import { namespacePattern } from '../../config/names.js'
import { KINDS } from '../../store/key.js'
import { entrySummary } from './entries.js'
import { entryName } from './fields.js'

const time = z.iso.datetime({ offset: true, error: 'must be a time such as 2030-01-31T12:00:00Z' })

export const purgeRequest = z
  .strictObject({
    namespace: namespacePattern.optional().describe('A name, or a pattern with *'),
    kind: z.enum(KINDS).optional(),
    key: entryName.optional(),
    writer: z
      .string()
      .min(1, 'cannot be empty')
      .max(255)
      .optional()
      .describe('A name, or a pattern with *'),
    since: time.optional().describe('Written at or after this'),
    until: time.optional().describe('Written before this'),
    dryRun: z.boolean().default(false).describe('Only count what would go'),
    local: z.boolean().default(false).describe('Tell no other server, so that copies can return'),
  })
  .refine(
    ({ dryRun: _, local: __, ...conditions }) => Object.keys(conditions).length > 0,
    'name what to purge. The namespace * stands for everything',
  )
  .refine(
    ({ since, until }) => !since || !until || Date.parse(since) < Date.parse(until),
    'since must be before until',
  )
  .refine(
    ({ since }) => !since || Date.parse(since) < Date.now() + 60_000,
    'since is in the future',
  )
  .describe('An entry goes if it meets every condition, in a namespace that the admin has')

export const purgeProgress = z
  .object({
    state: z.enum(['running', 'done', 'failed']).describe('Only the last line is not running'),
    scanned: z.number(),
    matched: z.number(),
    deleted: z.number().describe('A match that was rewritten in the meantime stays'),
    matchedBytes: z.number().describe('Uncompressed'),
    examples: z.array(entrySummary).optional().describe('In the last line, the first 20 matches'),
    error: z.string().optional(),
    note: z.string().optional().describe('In the last line, what became of it at the upstream'),
  })
  .describe('One line of the response. They come twice a second')

export type PurgeProgress = z.output<typeof purgeProgress>
