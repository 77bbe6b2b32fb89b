/** What keeps a server without credentials to the users of its own machine. */
import { isLoopbackName } from '../net/addresses.js'
import { AccessRefused } from './identity.js'

/** What a request shows of the way that it came. */
export interface Origin {
  header(name: string): string | undefined
  /** In lower case. */
  headerNames(): Iterable<string>
  /** "1.0", "1.1" or "2.0". */
  httpVersion: string
  /** False where clients put anything into the host, as gRPC's do on a Unix socket. */
  hasHostName: boolean
  /** Its route or method needs no credential. */
  isPublic: boolean
}

/** Tracing headers and request ids are left out, since clients send those too. */
const PROXY_HEADERS = [
  // Whatever speaks of forwarding, or of the address or the user that a request came from.
  /forwarded|prox(?:y|ied)|^via$|^cdn-loop$|^x-original-|^x-(?:url-)?scheme$|^front-end-https$/,
  /(?:client|real|connecting|originating|remote|source|user)-?(?:ip|ipv[46]|addr|address)$/,
  /^(?:x-)?(?:remote-(?:user|host|port|email)|real-(?:host|port)|ssl-client|client-cert)/,
  // Service meshes, tunnels and gateways that sign users in.
  /^(?:x-)?(?:envoy|l5d|tailscale|ngrok|teleport|pomerium|auth-request|webauth|authentik|varnish)\b/,
  // The clouds' load balancers and content networks.
  /^(?:x-)?(?:cf|cloudfront|fastly|akamai|fly|azure|arr|appengine)-/,
  /^x-(?:amzn-(?:trace-id|oidc|mtls)|amz-cf-|goog-(?:iap|authenticated)-|ms-client-principal)/,
]
const PROXY_HEADER = new RegExp(PROXY_HEADERS.map(({ source }) => source).join('|'))

/** Throws if the request seems to come from further away than its connection does. */
export function checkIsLocal(origin: Origin): void {
  const { header, hasHostName, isPublic } = origin
  // A server with credentials serves these to anyone too, and a balancer's probes need them.
  const sign = isPublic ? undefined : proxySignIn(origin)
  if (sign) {
    throw new AccessRefused(
      'proxy',
      `a server without tokens refuses what comes through a proxy (${sign}). ` +
        'Add tokens, or set auth.anonymous',
    )
  }
  // A web page can point a name of its own at loopback. Only health checks send no name.
  const host = hasHostName ? (header(':authority') ?? header('host')) : undefined
  if (host !== undefined && !isLoopbackName(host.replace(/:\d+$|[[\]]/g, ''))) {
    throw new AccessRefused('host', 'a server without tokens answers only to a loopback Host name')
  }
}

function proxySignIn({ headerNames, httpVersion }: Origin): string | undefined {
  for (const name of headerNames()) {
    if (PROXY_HEADER.test(name.replaceAll('_', '-'))) return `it has the header ${name}`
  }
  // nginx adds no header unless it is told to, but no build tool speaks this version.
  return httpVersion === '1.0' ? 'it uses HTTP/1.0' : undefined
}
