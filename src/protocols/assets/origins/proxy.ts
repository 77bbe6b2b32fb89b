/** The proxy variables, as curl and Go read them. */
import net from 'node:net'
import { familyOf, listOf } from './public-address.js'

export function hostOf({ hostname }: URL): string {
  return hostname.replace(/^\[|\]$/g, '')
}

export function portOf({ port, protocol }: URL): number {
  return Number(port || (protocol === 'https:' ? 443 : 80))
}

/** It throws for a variable that it cannot use, and does not repeat that, since it may hold a password. */
export function proxyFor(url: URL, env: NodeJS.ProcessEnv): URL | undefined {
  const read = (name: string): string => (env[name] || env[name.toUpperCase()] || '').trim()
  const name = [`${url.protocol.slice(0, -1)}_proxy`, 'all_proxy'].find(read)
  const exempt = read('no_proxy').toLowerCase()
  if (!name || exempt.split(/[\s,]+/).some((entry) => isExempt(url, entry))) return undefined
  const given = read(name).includes('://') ? read(name) : `http://${read(name)}`
  if (/^https?:/i.test(given) && URL.canParse(given)) return new URL(given)
  throw new Error(`${name} must be an http:// or https:// URL`)
}

function isExempt(url: URL, entry: string): boolean {
  if (entry === '*') return true
  const host = hostOf(url)
  const [, range = '', bits] = /^(.+)\/(\d{1,3})$/.exec(entry) ?? []
  if (net.isIP(range)) {
    if (net.isIP(range) !== net.isIP(host) || Number(bits) > (net.isIPv4(range) ? 32 : 128))
      return false
    return listOf([entry]).check(host, familyOf(host))
  }
  const [, name = entry, port] = net.isIPv6(entry)
    ? []
    : (/^\[?(.*?)\]?(?::(\d+))?$/.exec(entry) ?? [])
  const domain = name.replace(/^\*?\./, '')
  const isBelow = !net.isIP(host) && host.endsWith(`.${domain}`)
  return domain !== '' && (host === domain || isBelow) && (!port || Number(port) === portOf(url))
}
