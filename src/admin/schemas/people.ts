import { z } from 'zod'
import { SCOPES } from '../../config/permissions.js'

const label = z
  .string()
  .trim()
  .regex(/^[^\p{Cc}\p{Cs}]{1,100}$/u, 'must be one line of 1 to 100 characters')
const next = z.string().nullable().describe('The cursor of the next page, or null on the last')
const cursor = z.string().max(1000).optional().describe("An earlier page's `next`")
const lastUsedMs = z.number().nullable().describe('To within a minute or two')
const tokenScopes = z.array(z.enum(SCOPES))

export const idParams = z.object({ id: z.string() })

export const tokensQuery = z.object({
  cursor,
  person: z.string().optional().describe("A person's id. Without it, an admin gets everybody's"),
})

export const tokensPage = z.object({
  tokens: z.array(
    z.object({
      id: z.string(),
      name: z.string(),
      person: z.string(),
      personId: z.string(),
      scopes: tokenScopes.nullable().describe('Null for all that its owner has'),
      createdMs: z.number(),
      expiresMs: z.number(),
      lastUsedMs,
    }),
  ),
  next,
})

export const tokenRequest = z.strictObject({
  name: label,
  scopes: tokenScopes.min(1).optional().describe('Without it, all that its owner has at each use'),
})

export const newToken = z.object({
  id: z.string(),
  token: z.string().describe('It is never shown again'),
  expiresMs: z.number(),
})

export const peopleQuery = z.object({ cursor, name: z.string().optional() })

export const peoplePage = z.object({
  people: z.array(
    z.object({
      id: z.string(),
      name: z.string(),
      signedInMs: z.number(),
      lastUsedMs,
      shutOutMs: z.number().nullable(),
    }),
  ),
  next,
})

export const session = z.object({
  name: z.string(),
  personId: z.string().nullable().describe("Null for a credential that is no person's"),
  scopes: tokenScopes,
  managesPeople: z.boolean().describe('It has the admin scope in every namespace'),
})

export const addresses = z.object({
  url: z.string().nullable().describe('`server.public_url`'),
  grpcUrl: z.string().nullable().describe('`grpc.public_url`'),
  grpcPort: z.number().nullable(),
})

export const newCode = z.object({
  secret: z.string().describe('For the command line alone'),
  code: z.string().describe('For the person to confirm, within ten minutes'),
  url: z.string().describe('The page on which they do'),
})

export const confirmation = z.object({ code: z.string().max(100) })
export const confirmed = z.object({ machine: z.string().describe('What it calls itself') })

export const redemption = z.object({ secret: z.string().max(100), machine: label })
export const redeemed = z.object({
  login: newToken.extend({ name: z.string() }).nullable().describe('Null until it is confirmed'),
})

export const done = z.object({ name: z.string().describe('Of the token or the person') })

export type TokensPage = z.output<typeof tokensPage>
export type NewToken = z.output<typeof newToken>
export type PeoplePage = z.output<typeof peoplePage>
export type Session = z.output<typeof session>
export type Addresses = z.output<typeof addresses>
export type NewCode = z.output<typeof newCode>
export type Confirmed = z.output<typeof confirmed>
export type Redeemed = z.output<typeof redeemed>
export type Done = z.output<typeof done>
