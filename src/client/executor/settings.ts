export interface ExecutorOptions {
  /** `grpc://HOST:PORT`, or `grpcs://` for TLS, with any instance name as its path. */
  url: string
  /** Sent as a bearer token. The cache's token is never sent in its place. */
  token?: string
  /** Sent with each call, such as `x-buildbuddy-api-key`. */
  headers?: Readonly<Record<string, string>>
  /** The properties by which it picks a worker. */
  platform?: Readonly<Record<string, string>>
  /** How long a command may take there, queue and transfers included. The default is 5 minutes. */
  timeoutMs?: number
  /** PEM files: the authorities to trust instead of the usual ones, and a client certificate with its key. */
  caFile?: string
  certFile?: string
  keyFile?: string
}

export interface ExecutorAddress {
  /** With the scheme that HTTP/2 knows it by. */
  origin: string
  instance: string
}

export const DEFAULT_TIMEOUT_MS = 5 * 60_000
export const EXPECTED_URL = 'grpc://HOST:PORT or grpcs://HOST:PORT, with an optional /INSTANCE'

/** Undefined unless it is as EXPECTED_URL says. */
export function parseExecutorUrl(url: string): ExecutorAddress | undefined {
  const [, secure, host, instance = ''] =
    /^grpc(s?):\/\/([^/@?#\s]+)(?:\/([^?#\s]*?)\/*)?$/.exec(url) ?? []
  const origin = `http${secure}://${host}`
  return host && URL.canParse(origin) ? { origin, instance } : undefined
}

/** Reads `NAME=VALUE,NAME=VALUE`. A comma that no name follows belongs to the value. */
export function parsePairs(text: string): Record<string, string> | undefined {
  const pairs = text
    .split(/,(?=\s*[^\s,=]+=)/)
    .map((pair) => /^([^\s,=]+)=(.*)$/s.exec(pair.trim())?.slice(1))
  return pairs.every((pair) => pair !== undefined) ? Object.fromEntries(pairs) : undefined
}

export const EXPECTED_HEADERS = "in ASCII, and none of gRPC's or the connection's own"
const RESERVED =
  /^(grpc-.*|content-(type|length)|te|host|connection|keep-alive|upgrade|transfer-encoding|proxy-connection|http2-settings)$/i

export function areValidHeaders(headers: Readonly<Record<string, string>>): boolean {
  return Object.entries(headers).every(
    ([name, value]) => /^[\w.-]+$/.test(name) && !RESERVED.test(name) && /^[ -~]*$/.test(value),
  )
}

export function parseHeaders(text: string): Record<string, string> | undefined {
  const headers = parsePairs(text)
  return headers && areValidHeaders(headers) ? headers : undefined
}
