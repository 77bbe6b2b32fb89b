import dns from 'node:dns/promises'
import net from 'node:net'
import { listOf } from '../../../net/addresses.js'
import { causeOf, kindOf, NoConnection } from '../../../net/failure.js'
import { NotAllowed } from './allow-list.js'

/** From IANA's registries of special addresses: all that is not a host on the internet. */
const SPECIAL_V4 = [
  ...['0.0.0.0/8', '10.0.0.0/8', '100.64.0.0/10', '127.0.0.0/8', '169.254.0.0/16', '172.16.0.0/12'],
  ...['192.0.0.0/24', '192.0.2.0/24', '192.88.99.0/24', '192.168.0.0/16', '198.18.0.0/15'],
  ...['198.51.100.0/24', '203.0.113.0/24', '224.0.0.0/3'],
]
/** Within the one range that is for the internet. The first two can carry any IPv4 address. */
const SPECIAL_V6 = ['2001::/23', '2002::/16', '2001:db8::/32', '3fff::/20']

const special = listOf([...SPECIAL_V4, ...SPECIAL_V6])
const internetV6 = listOf(['2000::/3'])
/** On a network without IPv4, DNS gives each IPv4 host as one of these, which ends in its address. */
const translated = listOf(['64:ff9b::/96'])

export function isPublicAddress(address: string): boolean {
  if (net.isIPv4(address)) return !special.check(address)
  if (!net.isIPv6(address) || address.includes('%')) return false
  if (!translated.check(address, 'ipv6'))
    return internetV6.check(address, 'ipv6') && !special.check(address, 'ipv6')
  const groups = new URL(`http://[${address}]`).hostname.slice(1, -1).split(':').slice(-2)
  const [high = 0, low = 0] = groups.map((group) => Number.parseInt(group || '0', 16))
  return isPublicAddress([high >> 8, high & 255, low >> 8, low & 255].join('.'))
}

/** Checks every address of the host. The connection then goes to those, whatever DNS says later. */
export async function publicLookup(host: string): Promise<net.LookupFunction> {
  const found = await dns.lookup(host, { all: true }).catch((cause) => {
    throw new NoConnection(kindOf(cause), `cannot look up ${host}: ${causeOf(cause)}`, { cause })
  })
  const [first] = found
  if (!first || !found.every(({ address }) => isPublicAddress(address))) {
    throw new NotAllowed(
      'its address is not a public one, which a * in a host of assets.allow never admits',
    )
  }
  return (_host, { all }, done) =>
    all ? done(null, found) : done(null, first.address, first.family)
}
