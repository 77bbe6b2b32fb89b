export const TROUBLES = ['down', 'slow', 'refusing', 'loop', 'corrupt'] as const
export type Trouble = (typeof TROUBLES)[number]

/** The message may be shown to anyone: it names no key, no namespace and no credential. */
export class UpstreamFailure extends Error {
  readonly atMs = Date.now()

  constructor(
    readonly reason: Trouble,
    message: string,
    readonly status?: number,
  ) {
    super(message)
  }
}

const HINTS: Record<number, string> = {
  401: ': it does not accept our token',
  403: ': our token may not do this',
  409: ': it may lack the folder',
}

export function failureFor(method: string, status: number): UpstreamFailure {
  const hint = status >= 300 && status < 400 ? ', a redirect' : (HINTS[status] ?? '')
  const reason = status >= 500 ? 'down' : 'refusing'
  return new UpstreamFailure(reason, `it answered a ${method} with ${status}${hint}`, status)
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
