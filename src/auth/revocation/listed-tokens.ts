import fs from 'node:fs'
import path from 'node:path'
import type { Draft, DraftToken } from '../../config/draft/draft.js'
import { wordsIn } from '../../config/draft/stray-text.js'
import { SCOPES } from '../../config/permissions.js'
import { readDamagedFile } from '../../config/text-file.js'
import { tokenFault, unquoted } from '../../config/token-text.js'
import { tokenFilesIn, tokensInVariables } from '../../config/token-variables.js'
import { orUndefined } from '../../errors.js'
import { commonGrants } from '../common-grants.js'
import { grantsOf } from '../identity.js'
import type { DigestedToken, ResolvedAuth } from '../resolved-auth.js'
import { tokenDigest } from '../static-tokens.js'

/** Whether a variable's token has given way to `tokens_dir`. */
export type IsStale = (entry: DraftToken) => boolean

/** A place that lists tokens, and the most that it gives them. */
interface Listing {
  entry: DraftToken
  lists(token: DigestedToken): boolean
}

const NO_LIMIT: DraftToken = { scopes: [...SCOPES] }

/** The running tokens that a draft still has, or may have, with no more than it gives them. */
export function tokensStillListed(
  running: ResolvedAuth,
  draft: Draft,
  isStale: IsStale,
): DigestedToken[] {
  const { stray } = draft
  const isDirStray = stray.words.has('tokens_dir') || stray.namesPath(running.tokens_dir)
  const dir = draft.tokens_dir ?? (isDirStray ? running.tokens_dir : undefined)
  const strayFiles = running.tokens.flatMap(({ token_file }) =>
    token_file && stray.namesPath(token_file) ? { ...NO_LIMIT, token_file } : [],
  )
  const strayDigests = new Set([...stray.words].flatMap((w) => [tokenDigest(w), w.toLowerCase()]))
  const listings = [
    ...[...draft.tokens.filter((entry) => !isStale(entry)), ...strayFiles].map(listingOf),
    ...(dir ? listingsInFolder(dir) : []),
    { entry: NO_LIMIT, lists: (token: DigestedToken) => strayDigests.has(token.digest) },
  ]
  return running.tokens.flatMap((token) => {
    const entries = listings.filter(({ lists }) => lists(token)).map(({ entry }) => entry)
    if (entries.length === 0) return []
    const listedMs = Math.max(...entries.map(({ expires }) => expires ?? Infinity))
    const grants = commonGrants(token.grants, ...entries.map(grantsOf))
    return { ...token, grants, expiresMs: Math.min(token.expiresMs, listedMs) }
  })
}

function listingOf(entry: DraftToken): Listing {
  const { name, token, token_file, token_sha256 } = entry
  const filed = token_file ? readDamagedFile(token_file) : ''
  const digests = new Set([token_sha256?.toLowerCase(), ...[token, filed].flatMap(digestsIn)])
  const mayBeFiled = (one: DigestedToken): boolean =>
    filed === undefined && (one.name === name || one.token_file === token_file)
  return { entry, lists: (one) => digests.has(one.digest) || mayBeFiled(one) }
}

function listingsInFolder(dir: string): Listing[] {
  const names = orUndefined(() => fs.readdirSync(dir))
  return tokenFilesIn(dir).flatMap((file) => {
    const list = path.basename(file)
    if (names && !names.includes(list)) return []
    const text = readDamagedFile(file)
    if (text !== undefined) return tokensInVariables({ [list]: text }).map(listingOf)
    return { entry: NO_LIMIT, lists: (token) => token.list === list }
  })
}

function digestsIn(text = ''): string[] {
  const token = unquoted(text)
  return (tokenFault(token) ? wordsIn(text) : [token]).map(tokenDigest)
}
