import type { OutgoingHttpHeaders } from 'node:http'
import { systemCode } from '../../../errors.js'
import { NetFailure } from '../../../net/failure.js'
import type { HttpClient, Request } from '../../../net/http-client.js'

/** The part of the SDK's HttpRequest that its signers fill in. */
interface SignedRequest {
  method: string
  protocol: string
  hostname: string
  port?: number
  path: string
  query?: Record<string, string | string[] | null>
  headers: OutgoingHttpHeaders
  body?: Request['body']
}

/** Has the SDK send its requests with our client, so that they take the way that all others do. */
export function requestHandler(client: HttpClient, stallMs: number) {
  return {
    async handle(signed: SignedRequest, { abortSignal }: { abortSignal?: unknown } = {}) {
      const { method, protocol, hostname, port, headers, body } = signed
      const url = new URL(`${protocol}//${hostname}${port ? `:${port}` : ''}`)
      const signal = abortSignal as AbortSignal | undefined
      const answer = await client
        .request({ method, url, path: pathOf(signed), headers, body, stallMs, signal })
        .catch((failure) => Promise.reject(withCode(failure)))
      const response = { statusCode: answer.status, headers: answer.headers, body: answer.stream }
      return { response }
    },
    destroy: () => client.close(),
  }
}

/** Encoded as Signature Version 4 has it. */
function pathOf({ path, query = {} }: SignedRequest): string {
  const encoded = (text: string): string =>
    encodeURIComponent(text).replace(
      /[!'()*]/g,
      (mark) => `%${mark.charCodeAt(0).toString(16).toUpperCase()}`,
    )
  const pairs = Object.keys(query)
    .sort()
    .flatMap((name) =>
      [query[name]]
        .flat()
        .map((value) => encoded(name) + (value == null ? '' : `=${encoded(value)}`)),
    )
  return pairs.length > 0 ? `${path}?${pairs.join('&')}` : path
}

/** The SDK and S3Failure tell by a code whether to try again. */
function withCode(failure: unknown): unknown {
  if (!(failure instanceof NetFailure)) return failure
  const codes = { passing: 'ECONNRESET', silent: 'ETIMEDOUT', lasting: 'CannotConnect' }
  return Object.assign(failure, { code: systemCode(failure.cause) ?? codes[failure.kind] })
}
