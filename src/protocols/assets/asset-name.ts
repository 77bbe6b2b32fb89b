/** What a request names, with its secrets set apart. No message here repeats a qualifier's value. */

import { validateHeaderName, validateHeaderValue } from 'node:http'
import type { FetchRequest, PushRequest, Qualifier } from '../../proto/generated/remote-asset.js'
import { invalid } from '../../routing/grpc/status.js'
import { type Checksum, parseChecksum } from './checksum.js'

const MAX_URIS = 100
const MAX_QUALIFIERS = 1000
const CHECKSUM = 'checksum.sri'
const AUTH_HEADERS = 'bazel.auth_headers'
const HEADER = /^http_header(?:_url:(\d+))?:(.*)$/s
/** They say nothing about which content a URL has. */
const NEUTRAL = [CHECKSUM, 'bazel.canonical_id']
/** These are the connection's, or could get an answer that is not the content. */
const OUR_HEADERS =
  /^(host|connection|keep-alive|upgrade|te|expect|if-.*|proxy-.*|content-length|transfer-encoding|accept-encoding)$/

export type Headers = Record<string, string>

export interface AssetName {
  /** Each with the secrets that are to go to it. */
  sources: { uri: string; headers: Headers }[]
  /** All but the headers, by name. */
  qualifiers: Qualifier[]
  checksum: Checksum | undefined
  /** One that only whoever pushes the asset can vouch for. */
  unknownQualifier: string | undefined
}

export function assetNameOf({ uris, qualifiers: all }: FetchRequest | PushRequest): AssetName {
  if (uris.length === 0 || uris.includes(''))
    throw invalid('a request needs a URI, and none can be empty')
  if (uris.length > MAX_URIS || all.length > MAX_QUALIFIERS) {
    throw invalid(`a request has at most ${MAX_URIS} URIs and ${MAX_QUALIFIERS} qualifiers`)
  }
  const isSecret = ({ name }: Qualifier): boolean =>
    name === AUTH_HEADERS || name.startsWith('http_header')
  const qualifiers = all
    .filter((one) => !isSecret(one))
    .map(({ name, value }) => ({ name, value }))
    .sort((a, b) => (a.name < b.name ? -1 : 1))
  if (new Set(qualifiers.map(({ name }) => name)).size < qualifiers.length) {
    throw invalid("the qualifiers' names must be unique")
  }
  const sri = qualifiers.find(({ name }) => name === CHECKSUM)
  const headers = headersFor(uris, all.filter(isSecret))
  return {
    sources: uris.map((uri, at) => ({ uri, headers: headers[at] as Headers })),
    qualifiers,
    checksum: sri && parseChecksum(sri.value),
    unknownQualifier: qualifiers.find(({ name }) => !NEUTRAL.includes(name))?.name,
  }
}

export function hasSecrets({ headers }: { headers: Headers }): boolean {
  return Object.keys(headers).length > 0
}

function headersFor(uris: readonly string[], secrets: readonly Qualifier[]): Headers[] {
  const forAll = new Map<string, string>()
  const forEach = uris.map(() => new Map<string, string>())
  for (const { name, value } of secrets) {
    const [, index, header] = HEADER.exec(name) ?? []
    const target = index === undefined ? forAll : forEach[Number(index)]
    if (name === AUTH_HEADERS) {
      for (const [at, headers] of authHeadersIn(value, uris).entries())
        for (const [field, text] of headers) add(forEach[at] as typeof forAll, field, text)
    } else if (header === undefined || !target) {
      throw invalid(
        'a header qualifier is http_header:NAME, or http_header_url:INDEX:NAME with the index of a URI',
      )
    } else {
      add(target, header, value)
    }
  }
  return forEach.map((own) => Object.fromEntries([...forAll, ...own]))
}

/** The headers of each URI, from JSON that maps URLs to headers, whose values are text or lists of it. */
function authHeadersIn(json: string, uris: readonly string[]): [name: string, value: string][][] {
  try {
    const byUrl = new Map(Object.entries<object>(JSON.parse(json)))
    return uris.map((uri) =>
      Object.entries(byUrl.get(uri) ?? {}).map(([name, value]) => [
        name,
        [value].flat().join(', '),
      ]),
    )
  } catch {
    throw invalid(`${AUTH_HEADERS} must be a JSON object from URLs to headers`)
  }
}

function add(headers: Map<string, string>, given: string, value: string): void {
  const name = given.toLowerCase()
  try {
    validateHeaderName(name)
    validateHeaderValue(name, value)
  } catch {
    throw invalid('a header qualifier has a name or a value that HTTP does not allow')
  }
  if (!OUR_HEADERS.test(name))
    headers.set(name, headers.has(name) ? `${headers.get(name)}, ${value}` : value)
}
