/** Requests to the server that served the page. */
import { SERVER_URL } from '../navigation/urls.js'

const PATIENCE_MS = 30_000

/** Why there is no answer. Its message is a sentence for the viewer. */
export class Failure extends Error {
  constructor(
    message: string,
    /** Only of the server's own refusals. A proxy's 404 says nothing about a build. */
    readonly status?: number,
  ) {
    super(message)
  }
}

/** Takes a path and query below `/api/v1/`, and rejects only with a `Failure`. */
export type Ask = <Answer>(route: string, how: Asking) => Promise<Answer>

export interface Asking {
  method?: 'POST' | 'PUT' | 'DELETE'
  body?: object
  signal?: AbortSignal
}

export async function request<Answer>(
  route: string,
  headers: Record<string, string>,
  { method, body, signal }: Asking,
): Promise<Answer> {
  const patience = AbortSignal.timeout(PATIENCE_MS)
  try {
    const response = await fetch(`${SERVER_URL}/api/v1/${route}`, {
      method,
      headers,
      body: body && JSON.stringify(body),
      // Under the page's own policy, a browser may give its origin as null.
      referrerPolicy: 'strict-origin',
      signal: signal ? AbortSignal.any([signal, patience]) : patience,
    })
    if (response.ok && hasType(response, 'application/json')) return await response.json()
    throw await failureIn(response)
  } catch (error) {
    if (error instanceof Failure) throw error
    throw new Failure(
      patience.aborted ? 'The server takes too long to answer.' : 'The server cannot be reached.',
    )
  }
}

/** The server refuses with one line of plain text. Any other body is a proxy's, and is not shown. */
async function failureIn(response: Response): Promise<Failure> {
  const { status } = response
  const text = hasType(response, 'text/plain') ? (await response.text()).trim() : ''
  if (/^[^<\n][^\n]*$/.test(text)) {
    return new Failure(`The server answered ${status}: ${text.replace(/\.$/, '')}.`, status)
  }
  return new Failure(
    response.ok
      ? 'A proxy answered with a page of its own. If it wants you to sign in, reload this page.'
      : `The server cannot be reached: a proxy answered ${status} in its place.`,
  )
}

function hasType({ headers }: Response, type: string): boolean {
  return headers.get('content-type')?.startsWith(type) === true
}
