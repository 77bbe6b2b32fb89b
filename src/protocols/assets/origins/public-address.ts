import net from 'node:net'

/** From IANA's registries of special addresses: all that is not a host on the internet. */
const SPECIAL_V4 = [
  ...['0.0.0.0/8', '10.0.0.0/8', '100.64.0.0/10', '127.0.0.0/8', '169.254.0.0/16', '172.16.0.0/12'],
  ...['192.0.0.0/24', '192.0.2.0/24', '192.88.99.0/24', '192.168.0.0/16', '198.18.0.0/15'],
  ...['198.51.100.0/24', '203.0.113.0/24', '224.0.0.0/3'],
]
/** Within the one range that is for the internet. The first two can carry any IPv4 address. */
const SPECIAL_V6 = ['2001::/23', '2002::/16', '2001:db8::/32', '3fff::/20']

export function familyOf(address: string): 'ipv4' | 'ipv6' {
  return net.isIPv6(address) ? 'ipv6' : 'ipv4'
}

export function listOf(ranges: readonly string[]): net.BlockList {
  const list = new net.BlockList()
  for (const [address = '', bits] of ranges.map((range) => range.split('/'))) {
    list.addSubnet(address, Number(bits), familyOf(address))
  }
  return list
}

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
