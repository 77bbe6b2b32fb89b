/** What `GET /api/v1/entries` takes and gives. */
import { z } from 'zod'
import { KINDS } from '../../store/key.js'
import { entryName, namespaceName } from './fields.js'

export const entriesQuery = z.strictObject({
  key: entryName.describe(
    "A hash or its first 8 digits, the path of a /kv value, or an entry's URL",
  ),
  namespace: namespaceName.default(''),
  kind: z.enum(KINDS).optional().describe('Without it, every kind is tried'),
})

export const entrySummary = z.object({
  namespace: z.string(),
  kind: z.enum(KINDS),
  key: z.string(),
  sizeBytes: z.number().describe('Uncompressed'),
  writer: z.string().describe('The name of the credential that wrote it'),
  writtenAt: z.iso.datetime(),
  isInReaderShare: z.boolean().optional().describe('It was downloaded for a caller without write'),
})

const neededBlob = z.object({
  path: z.string().describe('The output that needs it, or (stdout) or (stderr)'),
  hash: z.string(),
  sizeBytes: z.number(),
  isPresent: z.boolean(),
})

const entryDetails = entrySummary.extend({
  attributes: z
    .record(z.string(), z.string())
    .optional()
    .describe("Turborepo's headers, and whether the upstream has it too"),
  result: z.looseObject({}).optional().describe('A REAPI ActionResult, as proto3 JSON'),
  blobs: z.array(neededBlob).optional().describe('The blobs that a result names itself'),
  chunks: z
    .array(neededBlob.pick({ hash: true, sizeBytes: true }))
    .optional()
    .describe('What a spliced blob is made of, in order'),
  isComplete: z
    .boolean()
    .optional()
    .describe('Whether a result is a hit: all its blobs are there, those inside trees too'),
})

export const entries = z.object({ entries: z.array(entryDetails) })

export type EntriesQuery = z.output<typeof entriesQuery>
export type EntrySummary = z.output<typeof entrySummary>
export type EntryDetails = z.output<typeof entryDetails>
