// Requests as aria-run marks them, which is the cheapest way to give a server a build.
import { blake3, sha256 } from './data.js'

export async function jsonOf(client, path) {
  const { status, text } = await client.get(`/api/v1/${path}`)
  if (status !== 200) throw new Error(`${path} answered ${status}: ${text}`)
  return JSON.parse(text)
}

/** `facts` has the build's `id`, and perhaps its `branch`, `commit` and `user`. */
export function markedBuild(client, prefix, facts) {
  const markOf = (target) => ({
    'x-aria-cache-build': Buffer.from(
      JSON.stringify({ ...facts, target, mnemonic: 'gcc' }),
    ).toString('base64url'),
  })
  return {
    hit: (target, savedMs = 0) =>
      client.head(`${prefix}/cas/${blake3('')}`, {
        headers: { ...markOf(target), 'x-aria-cache-hit': `${sha256(target)} ${savedMs}` },
      }),
    miss: (target, ...reasons) =>
      client.send('POST', `${prefix}/v1/reports`, {
        headers: markOf(target),
        body: JSON.stringify({ type: 'miss', reasons, action: sha256(target + reasons) }),
      }),
  }
}
