/** What the routes under `/api/v1/usage` take and give. */
import { z } from 'zod'
import { entrySummary } from '../../admin/schemas/entries.js'
import { namespaceName } from '../../admin/schemas/fields.js'

export const usageQuery = z.strictObject({
  namespace: namespaceName.optional().describe('Only this namespace. Empty for the default one'),
})

const mayLack = z
  .boolean()
  .describe(
    'There were too many namespaces to keep apart, so some of what was asked may be lacking',
  )

export const credentialUsage = z.object({
  coverage: z.enum(['replica', 'fleet']).describe('Whose requests the figures count'),
  credentials: z
    .array(
      z.object({
        name: z.string().nullable().describe('Null stands for all that are not listed'),
        hits: z.number().describe('Since its first use. Blobs do not count'),
        misses: z.number(),
        sentBytes: z.number().describe('From the server to the client'),
        receivedBytes: z.number(),
        savedMs: z.number(),
        firstUsedMs: z.number(),
        lastUsedMs: z.number().describe('Of a lookup or a transfer, to within ten seconds'),
      }),
    )
    .describe('The most recently used first'),
  mayLack,
})

const held = z.object({
  entries: z.number(),
  storedBytes: z.number().describe('Compressed'),
  logicalBytes: z.number().describe('Uncompressed'),
})

export const storageUsage = z.object({
  listedMs: z
    .number()
    .nullable()
    .describe(
      'When the store was listed. Null until the first listing ends: the figures still grow',
    ),
  progress: z.number().nullable().describe('From 0 to 1, while a listing is under way'),
  failure: z.string().nullable().describe('Why the last listing failed, if it did'),
  isSample: z.boolean().describe('The sums are estimates, from a sample of a large bucket'),
  isCut: z.boolean().describe('The listing reached its limit, so entries are lacking'),
  mayLack,
  totals: held,
  byNamespace: z
    .array(held.extend({ namespace: z.string().nullable() }))
    .describe('The fullest first. Null stands for all that are not listed'),
  byWriter: z
    .array(held.extend({ writer: z.string().nullable() }))
    .describe('The same, by the credential that wrote the entries'),
  largest: z
    .array(entrySummary.extend({ storedBytes: z.number() }))
    .describe('The 20 that take the most room'),
})

export type UsageQuery = z.output<typeof usageQuery>
export type Held = z.output<typeof held>
export type CredentialUsage = z.output<typeof credentialUsage>
export type StorageUsage = z.output<typeof storageUsage>
