import net from 'node:net'

/** Without the brackets of an IPv6 address. */
export function hostOf({ hostname }: URL): string {
  return hostname.replace(/^\[|\]$/g, '')
}

export function portOf({ port, protocol }: URL): number {
  return Number(port || (protocol === 'https:' ? 443 : 80))
}

export function isLoopbackName(host: string): boolean {
  return /^(localhost\.?|127(\.\d{1,3}){3}|::1)$/i.test(host)
}

export function familyOf(address: string): 'ipv4' | 'ipv6' {
  return net.isIPv6(address) ? 'ipv6' : 'ipv4'
}

/** `ranges` are in CIDR notation. */
export function listOf(ranges: readonly string[]): net.BlockList {
  const list = new net.BlockList()
  for (const [address = '', bits] of ranges.map((range) => range.split('/'))) {
    list.addSubnet(address, Number(bits), familyOf(address))
  }
  return list
}

/** The Authorization header for a URL's user and password, if it has them. */
export function basicAuth({ username, password }: URL): string | undefined {
  if (username + password === '') return undefined
  const bytes = `${username}:${password}`.replace(/%([\da-f]{2})/gi, (_, hex) =>
    String.fromCharCode(Number.parseInt(hex, 16)),
  )
  return `Basic ${btoa(bytes)}`
}

/** Without a user, a password or a query, any of which may be a secret. */
export function shownUrl(url: URL): string {
  return url.origin + url.pathname
}
