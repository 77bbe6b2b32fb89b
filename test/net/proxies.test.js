// Pure functions: nothing here opens a connection.
import t from 'tap'
import { proxyFor } from '../../dist/net/proxies.js'
import { netSettingsOf } from '../../dist/net/settings.js'

function chosen(url, env) {
  const proxy = proxyFor(new URL(url), netSettingsOf(env))
  return proxy && `${proxy.host}:${proxy.port}`
}

t.test('no_proxy names hosts, domains, ports and ranges', async (t) => {
  const isDirect = (url, no_proxy) => !chosen(url, { all_proxy: 'localhost:3128', no_proxy })
  for (const [list, direct, proxied] of [
    ['example.com', 'https://a.example.com', 'https://badexample.com'],
    ['other, .EXAMPLE.com', 'https://example.com', 'https://example.com.evil'],
    ['example.com.', 'https://a.example.com', 'https://com'],
    ['example.com', 'https://example.com.', 'https://example.org.'],
    ['*.example.com:8443', 'https://a.example.com:8443', 'https://a.example.com'],
    ['10.0.0.0/8 ::1', 'http://10.1.2.3', 'http://11.1.2.3'],
    ['0:0::1', 'http://[::1]:80', 'http://[::2]'],
    ['[::1]:81,0.0.1', 'http://[::1]:81', 'http://127.0.0.1'],
  ]) {
    t.same([isDirect(direct, list), isDirect(proxied, list)], [true, false], list)
  }
  t.same([isDirect('http://a', '*'), isDirect('http://a', '')], [true, false])
})

t.test('the variables rank as with curl', async (t) => {
  for (const [url, env, proxy] of [
    ['https://a', { HTTPS_PROXY: 'upper:1', https_proxy: 'lower:1' }, 'lower:1'],
    ['https://a', { HTTPS_PROXY: 'upper:1', https_proxy: '', all_proxy: 'all:1' }, 'upper:1'],
    ['https://a', { http_proxy: 'plain:1' }, undefined],
    ['http://a', { https_proxy: 'secure:1', ALL_PROXY: 'all:1' }, 'all:1'],
    ['http://a', { HTTP_PROXY: 'upper:1' }, undefined],
    ['http://a', { http_proxy: 'p:1', NO_PROXY: 'a' }, undefined],
    ['http://a', { http_proxy: ' http://me:12@p/\r' }, 'p:1080'],
    ['http://a', { http_proxy: 'HTTP://p:80/' }, 'p:80'],
    ['http://a', { http_proxy: 'https://p' }, 'p:443'],
    ['http://a', { all_proxy: 'socks5h://[::1]:9' }, '::1:9'],
  ]) {
    t.equal(chosen(url, env), proxy, JSON.stringify(env))
  }
})

t.test('only a proxy on this machine leads to this machine', async (t) => {
  for (const url of ['http://127.0.0.1:8080', 'http://localhost', 'http://[::1]']) {
    t.same(
      ['far:1', 'ftp://far', '127.0.0.1:1'].map((http_proxy) => chosen(url, { http_proxy })),
      [undefined, undefined, '127.0.0.1:1'],
    )
  }
})

t.test('a proxy that cannot be is refused, without repeating it', async (t) => {
  for (const all_proxy of ['ftp://u:secret@p', 'http://u:secret/x@p', 'u:1#secret@p', 'p:99999']) {
    t.throws(() => chosen('http://a', { all_proxy }), /^all_proxy must be a URL such as [^@]*$/)
  }
})
