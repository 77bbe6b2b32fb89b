/** What `POST /v1/reports` takes. */
import { z } from 'zod'

const action = z.string().regex(/^[0-9a-f]{64}$/, 'must be 64 hex digits')

const verifyFailure = z.object({
  type: z.literal('verify-failure'),
  action,
  outputs: z.array(z.string().max(256)).max(20),
})

const miss = z.object({
  type: z.literal('miss'),
  reasons: z.array(z.string().min(1).max(200)).max(5),
  action: action.optional().describe('The key of its result. With it, the miss can join a build'),
  ranMs: z.number().min(0).optional(),
  isUnanswered: z.boolean().optional().describe('It ran because the server had not answered'),
})

export const report = z.discriminatedUnion('type', [verifyFailure, miss])

export type Report = z.output<typeof report>
