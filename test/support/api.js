export const ADMIN = { name: 'operator', token: 'admin-secret', scopes: ['admin'] }

/** A read-write token whose secret is its name. */
export const writer = (name, more) => ({ name, token: name, scopes: ['read', 'write'], ...more })

export async function overviewOf(client, query = '') {
  const { status, text } = await client.get(`/api/v1/overview?${query}`)
  if (status !== 200) throw new Error(`the overview answered ${status}: ${text}`)
  return JSON.parse(text)
}

export function postJson(client, path, value) {
  const headers = { 'content-type': 'application/json' }
  return client.send('POST', path, { body: JSON.stringify(value), headers })
}

/** Resolves to the last line of a purge's answer, or to the status and text of a refusal. */
export async function purge(client, request) {
  const { status, text } = await postJson(client, '/api/v1/purge', request)
  return status === 200 ? JSON.parse(text.trim().split('\n').at(-1)) : { status, text }
}
