export const TROUBLES = ['down', 'slow', 'refusing', 'loop', 'corrupt'] as const
export type Trouble = (typeof TROUBLES)[number]

/** The message may be shown to anyone: it names no key, no namespace and no credential. */
export class UpstreamFailure extends Error {
  readonly atMs = Date.now()

  /** The request that it answered, with that status. */
  readonly method?: string
  readonly status?: number
  /** The code of the connection's error. */
  readonly fault?: unknown

  constructor(
    readonly reason: Trouble,
    message: string,
    details?: Pick<UpstreamFailure, 'method' | 'status' | 'fault'>,
  ) {
    super(message)
    Object.assign(this, details)
  }
}

/** The status with which the upstream has answered, or 0 for any other error. */
export function statusOf(error: unknown): number {
  return (error instanceof UpstreamFailure && error.status) || 0
}

/** The link may not do this, which is no outage. */
export function isRefusal(error: unknown): boolean {
  return [401, 403].includes(statusOf(error))
}

/** Asking the same again would get the same answer. */
export function isRejection(error: unknown): boolean {
  const status = statusOf(error)
  return status >= 400 && status < 500 && ![401, 408, 429].includes(status)
}

const HINTS: Record<number, string> = {
  401: ': it does not accept our token',
  403: ': our token may not do this',
  409: ': it may lack the folder',
}

export function failureFor(method: string, status: number): UpstreamFailure {
  const hint = status >= 300 && status < 400 ? ', a redirect' : (HINTS[status] ?? '')
  const reason = status >= 500 ? 'down' : 'refusing'
  const message = `it answered a ${method} with ${status}${hint}`
  return new UpstreamFailure(reason, message, { method, status })
}

export function answeredByAnother(status: number): UpstreamFailure {
  return new UpstreamFailure('down', `something else answered in its place, with ${status}`)
}
