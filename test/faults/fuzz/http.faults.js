import assert from 'node:assert/strict'
import fc from 'fast-check'
import { tokenIn } from '../../../dist/auth/credential.js'
import { HTTP_PROTOCOLS } from '../../../dist/protocols/index.js'
import { acceptsZstd } from '../../../dist/routing/http/content-coding.js'
import { namespaceOf, urlRewriter } from '../../../dist/routing/http/mount.js'
import { parseRange } from '../../../dist/routing/http/range.js'
import { matchesPattern } from '../../../dist/store/namespace.js'
import { property } from '../../support/property.js'

const bound = fc.option(fc.nat(30), { nil: '' })
const rewrite = urlRewriter(
  HTTP_PROTOCOLS.map(({ namespaced }) => namespaced),
  '',
)
const namespaceIn = (originalUrl, url) =>
  namespaceOf({ originalUrl, url, server: { basePath: '' } })

property(
  'a range selects the bytes that RFC 9110 says',
  [bound, bound, fc.nat(20)],
  (first, last, total) => {
    const parse = () => parseRange(`bytes=${first}-${last}`, total)
    if (last === '' ? first === '' : first !== '' && last < first)
      return assert.equal(parse(), undefined)
    const inRange = (at) =>
      first === '' ? at >= total - last : at >= first && (last === '' || at <= last)
    const selected = [...Array(total).keys()].filter(inRange)
    if (selected.length === 0) return assert.throws(parse, { code: 'bad-range' })
    assert.deepEqual(parse(), { start: selected[0], end: selected.at(-1) + 1 })
  },
  2000,
)

property(
  'no header yields a range outside the entry',
  [fc.stringMatching(/^bytes=[\d, -]{0,30}$/)],
  (header) => {
    try {
      const span = parseRange(header, 100)
      assert.ok(!span || (span.start >= 0 && span.start < span.end && span.end <= 100))
    } catch (error) {
      assert.equal(error.code, 'bad-range')
    }
  },
  2000,
)

const offer = fc.tuple(
  fc.constantFrom('gzip', 'zstd', 'ZSTD', 'zstd2', 'xzstd', '*'),
  fc.constantFrom('', ';q=0', '; q=0.0', ';q=0.5', ' ;q=1'),
)
const offers = fc.uniqueArray(offer, { selector: ([name]) => name.toLowerCase() })
property('zstd is sent only when it is asked for by name', [offers], (all) => {
  const expected = all.some(([name, q]) => /^zstd$/i.test(name) && !/=0(\.0)?$/.test(q))
  assert.equal(acceptsZstd(all.map((one) => one.join('')).join(', ')), expected)
})

const segment = fc.oneof(
  fc.constantFrom('ac', 'cas'),
  fc.stringMatching(/^x[^/]{0,6}$/),
  fc.constant('büro 1'),
)
property(
  'a namespace comes out of a URL as it went in',
  [fc.array(segment, { maxLength: 5 })],
  (segments) => {
    const route = '/ac/123?x=/cas/4'
    const url = segments.map((one) => `/${encodeURIComponent(one)}`).join('') + route
    assert.equal(rewrite(url), route)
    assert.equal(namespaceIn(url, route), segments.join('/'))
  },
)

property(
  'any prefix is a clean namespace or a bad request',
  [fc.stringMatching(/^(\/|\.|%2e|%2f|%0a|%|a){0,9}$/)],
  (prefix) => {
    try {
      assert.doesNotMatch(
        namespaceIn(`${prefix}/ac/1`, '/ac/1'),
        /(^|\/)\.\.?(\/|$)|\/\/|^\/|\/$|\n/,
      )
    } catch (error) {
      assert.equal(error.code, 'bad-request')
    }
  },
  2000,
)

property(
  'a pattern matches like its regular expression',
  [fc.stringMatching(/^[ab/*]{0,6}$/), fc.stringMatching(/^[ab/]{0,6}$/)],
  (pattern, text) => {
    assert.equal(
      matchesPattern(pattern, text),
      new RegExp(`^${pattern.replaceAll('*', '.*')}$`).test(text),
    )
  },
  5000,
)

property(
  'a token is found under either scheme',
  [fc.stringMatching(/^[!-~]+$/), fc.stringMatching(/^\w*$/)],
  (token, user) => {
    const basic = (encoding) => `Basic ${Buffer.from(`${user}:${token}`).toString(encoding)}`
    for (const header of [
      `Bearer ${token}`,
      `bearer  ${token}`,
      basic('base64'),
      basic('base64url'),
    ]) {
      assert.equal(tokenIn(header), token)
    }
    assert.equal(tokenIn(`Digest ${token}`), undefined)
  },
)
