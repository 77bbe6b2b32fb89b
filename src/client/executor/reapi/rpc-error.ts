import { Code, type Status } from '../../../proto/generated/rpc.js'

export type RpcCode = keyof typeof Code

/** What an executor has answered, or why it has not. */
export class RpcError extends Error {
  constructor(
    readonly code: RpcCode,
    detail: string,
    readonly details: Status['details'] = [],
  ) {
    super(detail ? `${code}: ${detail.slice(0, 300)}` : code)
  }
}

/** No connection came about, so asking again at once is no use. */
export class Unreachable extends RpcError {}

export function codeOf(number: number): RpcCode {
  return (Object.keys(Code) as RpcCode[]).find((name) => Code[name] === number) ?? 'UNKNOWN'
}

export function hasCode(error: unknown, ...codes: RpcCode[]): error is RpcError {
  return error instanceof RpcError && codes.includes(error.code)
}

export function checkStatus(status: Status | undefined): void {
  if (status?.code) throw new RpcError(codeOf(status.code), status.message, status.details)
}
