import { orUndefined } from '../errors.js'
import { readUpTo } from './bounded-read.js'
import { Refusal } from './failure.js'
import { HttpClient, type Request } from './http-client.js'
import type { NetSettings } from './settings.js'

const MAX_BYTES = 1024 * 1024

/** One GET of a small document. No message repeats what it holds, which may be a secret. */
export async function getJson(
  settings: NetSettings,
  request: Pick<Request, 'url' | 'headers'>,
  timeoutMs: number,
): Promise<unknown> {
  const headers = { accept: 'application/json', 'user-agent': 'aria-cache', ...request.headers }
  const signal = AbortSignal.timeout(timeoutMs)
  const client = new HttpClient(settings)
  try {
    const answer = await client.request({ url: request.url, headers, stallMs: timeoutMs, signal })
    const { status } = answer
    if (status !== 200) throw new Refusal(status, `it answered ${status}`, answer.headers)
    const bytes = await readUpTo(answer.chunks(), MAX_BYTES)
    if (!bytes) throw new Error('its answer is over 1 MiB')
    const document: unknown = orUndefined(() => JSON.parse(bytes.toString()))
    if (document === undefined) throw new Error('its answer is not JSON')
    return document
  } finally {
    client.close()
  }
}
