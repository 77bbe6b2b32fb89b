// Pure functions: nothing here opens a connection.
import t from 'tap'
import { validateSettings } from '../../../dist/config/validate.js'
import { admissionOf } from '../../../dist/protocols/assets/origins/allow-list.js'
import { isPublicAddress } from '../../../dist/protocols/assets/origins/public-address.js'

t.test('only an address on the internet is public', async (t) => {
  const others =
    `0.0.0.0 10.1.2.3 100.64.0.1 127.9.9.9 169.254.169.254 172.16.0.1 172.31.255.255 192.168.1.1
    198.18.0.1 224.0.0.1 255.255.255.255 :: ::1 fe80::1 fe80::1%eth0 fc00::1 fd00:ec2::254 ff02::1 fec0::1
    ::ffff:10.0.0.1 ::ffff:7f00:1 ::10.0.0.1 64:ff9b::a9fe:a9fe 64:ff9b::10.0.0.1 64:ff9b:: 64:ff9b:1::1
    2002:7f00:1::1 2001::1 2001:db8::1 name`.split(/\s+/)
  t.same(others.filter(isPublicAddress), [])
  const hosts = [
    '1.1.1.1',
    '172.15.255.255',
    '172.32.0.0',
    '100.128.0.1',
    '2606:4700::1',
    '64:ff9b::101:101',
  ]
  t.same(hosts.filter(isPublicAddress), hosts)
})

t.test('each part of a URL is matched on its own', async (t) => {
  for (const [pattern, url, admission] of [
    ['https://github.com/*', 'https://GitHub.com:443/a/b?c', 'any'],
    ['HTTPS://GitHub.com:443', 'https://github.com/a', 'any'],
    ['https://github.com/*', 'http://github.com/a'],
    ['https://github.com/*', 'https://github.com:8443/a'],
    ['https://github.com/*', 'https://github.com.evil.example/a'],
    ['https://github.com/*', 'https://github.com@evil.example/a'],
    ['https://*.github.com/*', 'https://codeload.github.com/a', 'public'],
    ['https://*.github.com/*', 'https://evil.example/.github.com/a'],
    ['https://*.github.com/*', 'https://evil.example#.github.com/'],
    ['https://*.github.com/*', 'https://github.com/a'],
    ['https://github.com/acme/', 'https://github.com/acme/app.zip', 'any'],
    ['https://github.com/acme/*', 'https://github.com/acme-evil/a'],
    ['https://github.com/acme/*', 'https://github.com/acme/..%5Cevil'],
    ['https://github.com/acme/*', 'https://github.com/acme/..;/evil'],
    ['https://github.com/*.zip', 'https://github.com/a.exe?.zip'],
    ['https://bücher.example/ä/*', 'https://xn--bcher-kva.example/%C3%A4/a', 'any'],
    ['http://[::1]:*', 'http://[0::1]:81/a', 'any'],
    ['https://*', 'https://10.0.0.1/a', 'public'],
  ]) {
    const { allow } = validateSettings({ assets: { allow: [pattern] } }).assets
    t.equal(admissionOf(allow, new URL(url)), admission, `${pattern} ${url}`)
  }
  for (const bad of [
    'github.com',
    '*',
    'ftp://a/*',
    'https://u:p@a/*',
    'https://a/?b',
    'https://a:99999',
  ]) {
    t.throws(
      () => validateSettings({ assets: { allow: [bad] } }),
      /assets\.allow\[0\]: .*github\.com/,
    )
  }
})
