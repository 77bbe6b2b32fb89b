import type { OutgoingHttpHeaders } from 'node:http'
import type { Request } from '../../../net/http-client.js'
import type { Send } from '../driver/connection.js'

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

/** Has the SDK send its requests with our client. */
export function requestHandler(send: Send) {
  return {
    async handle(signed: SignedRequest, { abortSignal }: { abortSignal?: unknown } = {}) {
      const { method, protocol, hostname, port, headers, body } = signed
      const url = new URL(`${protocol}//${hostname}${port ? `:${port}` : ''}`)
      const signal = abortSignal as AbortSignal | undefined
      const answer = await send({ method, url, path: pathOf(signed), headers, body, signal })
      const response = { statusCode: answer.status, headers: answer.headers, body: answer.stream }
      return { response }
    },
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
