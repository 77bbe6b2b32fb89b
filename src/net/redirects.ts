import { basicAuth } from './addresses.js'
import type { Answer } from './answer.js'

/** As many as Bazel follows. */
const MAX_REDIRECTS = 40
const REDIRECTS = [301, 302, 303, 307, 308]
/** These choose what is sent, and say nothing of who asks. Any other header may be a secret. */
const NO_SECRET = /^(accept(-.*)?|user-agent|content-type|(if-)?range|cache-control|.*api-version)$/

type Headers = Record<string, string>

/**
 * Resolves to the first answer that is no redirect. `get` makes each request. Secrets go to the
 * first URL's origin, and only until a redirect leads away. The headers' names are in lower case.
 */
export async function following(
  first: URL,
  given: Headers,
  get: (url: URL, headers: Headers) => Promise<Answer>,
): Promise<{ answer: Answer; url: URL }> {
  const authorization = basicAuth(first)
  let [url, headers] = [first, authorization ? { authorization, ...given } : given]
  for (let redirects = 0; redirects <= MAX_REDIRECTS; redirects++) {
    const answer = await get(url, headers)
    const { location } = answer.headers
    if (!REDIRECTS.includes(answer.status) || !location) return { answer, url }
    answer.close()
    // Node reads a header as Latin-1, and servers write a path in UTF-8.
    const target = location.replace(
      /[\x80-\xff]/g,
      (byte) => `%${byte.charCodeAt(0).toString(16).toUpperCase()}`,
    )
    if (!URL.canParse(target, url.href)) throw new Error('it redirects to something that is no URL')
    url = new URL(target, url)
    if (url.origin !== first.origin)
      headers = Object.fromEntries(Object.entries(headers).filter(([name]) => NO_SECRET.test(name)))
  }
  throw new Error(`it redirects more than ${MAX_REDIRECTS} times`)
}
