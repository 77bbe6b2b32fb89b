import net from 'node:net'
import { hostOf, isLoopbackName } from '../net/addresses.js'

export type Address = { host: string; port: number } | { path: string }

export const UNIX_PREFIX = 'unix:'

/** Reads `HOST:PORT`, `[IPV6]:PORT`, `:PORT` (every interface) or `unix:PATH`. */
export function parseAddress(text: string): Address | undefined {
  if (text.startsWith(UNIX_PREFIX)) {
    const path = text.slice(UNIX_PREFIX.length).replace(/^\/\/(?=\/)/, '')
    return path === '' ? undefined : { path }
  }
  const [, ipv6, name, port] = /^(?:\[([^\]]+)\]|([\w.-]*)):(\d{1,5})$/.exec(text.trim()) ?? []
  if (port === undefined || Number(port) > 65_535) return undefined
  if (ipv6 !== undefined && !net.isIPv6(ipv6)) return undefined
  return { host: ipv6 ?? (name || '0.0.0.0'), port: Number(port) }
}

export function formatAddress(address: Address): string {
  if ('path' in address) return UNIX_PREFIX + address.path
  return `${net.isIPv6(address.host) ? `[${address.host}]` : address.host}:${address.port}`
}

export function isLocalAddress(address: Address): boolean {
  return 'path' in address || isLoopbackName(address.host)
}

/** Whether nobody on the network can change what is fetched from a URL. */
export function isSecureUrl(url: string): boolean {
  if (!URL.canParse(url)) return false
  const parsed = new URL(url)
  return (
    parsed.protocol === 'https:' || (parsed.protocol === 'http:' && isLoopbackName(hostOf(parsed)))
  )
}
