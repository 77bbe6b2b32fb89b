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

/** The link may not do this, which is no outage. */
export function isRefusal(error: unknown): boolean {
  return error instanceof UpstreamFailure && (error.status === 401 || error.status === 403)
}

/** Asking the same again would get the same answer. */
export function isRejection(error: unknown): boolean {
  const { status = 0 } = error instanceof UpstreamFailure ? error : {}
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
  return new UpstreamFailure(reason, `it answered a ${method} with ${status}${hint}`, {
    method,
    status,
  })
}

export function answeredByAnother(status: number): UpstreamFailure {
  return new UpstreamFailure('down', `something else answered in its place, with ${status}`)
}

export interface UpstreamEvents {
  asked(method: string, outcome: 'found' | 'missing' | 'stored' | Trouble): void
  failed(failure: UpstreamFailure): void
  warning(message: string): void
  /** It is no longer asked, or with undefined, it is asked again. */
  troubleChanged(trouble: UpstreamFailure | undefined): void
}
