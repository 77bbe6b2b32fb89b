/** Which proxy, if any, leads to a server. */
import net from 'node:net'
import { familyOf, hostOf, isLoopbackName, listOf, portOf } from './addresses.js'
import { NoConnection } from './failure.js'
import type { NetSettings, ProxyVariable } from './settings.js'

export interface ProxyServer {
  /** It may have a user and a password. */
  url: URL
  host: string
  port: number
  /** For messages. */
  name: string
}

const SCHEMES = /^(https?|socks(4a?|5h?)?):$/
/** curl's, for all but HTTPS proxies. */
const DEFAULT_PORT = 1080

/** It throws for a variable that it cannot use, and does not repeat that, since it may hold a password. */
export function proxyFor(server: URL, settings: NetSettings): ProxyServer | undefined {
  const own = server.protocol === 'https:' ? 'https_proxy' : 'http_proxy'
  const variable = settings[own] ? own : 'all_proxy'
  const given = settings[variable]
  if (!given) return undefined
  const exempt = settings.no_proxy?.toLowerCase().split(/[\s,]+/) ?? []
  if (exempt.some((entry) => isExempt(server, entry))) return undefined
  const proxy = parseProxy(given, variable)
  // A proxy elsewhere would reach its own machine, and hand our token to whatever listens there.
  if (isLoopbackName(hostOf(server)) && !(proxy && isLoopbackName(proxy.host))) return undefined
  if (proxy) return proxy
  throw new NoConnection(
    'lasting',
    `${variable} must be a URL such as http://HOST:PORT, https://HOST:PORT or socks5://HOST:PORT`,
  )
}

function parseProxy(given: string, variable: ProxyVariable): ProxyServer | undefined {
  const text = given.includes('://') ? given : `http://${given}`
  const url = URL.canParse(text) ? new URL(text) : undefined
  // A / or a # in a password would make a host of the user's name, and messages show the host.
  if (!url?.hostname || !SCHEMES.test(url.protocol) || /^[^/]*\/\/.*[/?#].*@/.test(text))
    return undefined
  const hasPort = /^[^/]*\/\/[^/]*:\d+(\/|$)/.test(text)
  const port = hasPort || url.protocol === 'https:' ? portOf(url) : DEFAULT_PORT
  const name = `the proxy ${url.hostname}:${port} (${variable})`
  return { url, host: hostOf(url), port, name }
}

function isExempt(server: URL, entry: string): boolean {
  if (entry === '*') return true
  const host = hostOf(server).replace(/\.$/, '')
  const [, range = entry, bits = net.isIPv4(range) ? 32 : 128] =
    /^(.+)\/(\d{1,3})$/.exec(entry) ?? []
  if (net.isIP(range)) {
    if (net.isIP(range) !== net.isIP(host) || Number(bits) > (net.isIPv4(range) ? 32 : 128))
      return false
    return listOf([`${range}/${bits}`]).check(host, familyOf(host))
  }
  const [, name = entry, port] = /^\[?(.*?)\]?(?::(\d+))?$/.exec(entry) ?? []
  const domain = name.replace(/^\*?\.|\.$/g, '')
  const isBelow = !net.isIP(host) && host.endsWith(`.${domain}`)
  return domain !== '' && (host === domain || isBelow) && (!port || Number(port) === portOf(server))
}
