import { ADMIN, writer } from './api.js'
import { MIB, text } from './data.js'
import { actionResult } from './protobuf.js'
import { TOKENS } from './servers.js'
import { startPair } from './upstream.js'

export const LINK_ADMIN = writer('link-admin', { scopes: ['read', 'write', 'admin'] })
const OFFICE_ADMIN = writer('office-admin', { scopes: ['admin'], namespaces: ['office'] })
export const auth = {
  tokens: [...TOKENS, ADMIN, LINK_ADMIN, OFFICE_ADMIN, writer('leak'), writer('good')],
}
export const pair = (t, upstream, more) =>
  startPair(t, {
    auth,
    origin: { auth },
    upstream: { write: true, max_age: '0s', ...upstream },
    ...more,
  })
export const all = (status, paths) => paths.map(() => status)

/** One of each kind. Resolves to their paths. */
export async function writeEach(client, prefix = '/team') {
  const files = [
    await client.upload(text(99), prefix),
    await client.upload(text(99), prefix),
    await client.upload(text(MIB), prefix),
  ]
  const { hash } = files[0]
  await client.put(`${prefix}/ac/${hash}`, actionResult({ files }))
  const values = ['/kv/', '/v1/cache/', '/v8/artifacts/'].map(
    (route) => prefix + route + hash.slice(0, 16),
  )
  for (const path of values) await client.put(path, 'value')
  return [`${prefix}/ac/${hash}`, ...values, ...files.map((one) => `${prefix}/cas/${one.hash}`)]
}
