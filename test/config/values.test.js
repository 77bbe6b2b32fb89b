import assert from 'node:assert/strict'
import fc from 'fast-check'
import t from 'tap'
import { formatAddress, parseAddress } from '../../dist/config/address.js'
import { decodeText, readTextFile } from '../../dist/config/text-file.js'
import { parseDuration, parseSize } from '../../dist/config/units.js'
import { tempDir, writeFiles } from '../support/data.js'
import { property } from '../support/property.js'

const space = fc.constantFrom('', ' ', '\u00a0')
const SIZE_UNITS = {
  '': 1,
  B: 1,
  k: 1024,
  KB: 1e3,
  MiB: 2 ** 20,
  GB: 1e9,
  g: 2 ** 30,
  Gi: 2 ** 30,
  tb: 1e12,
}
const TIME_UNITS = { ms: 1, s: 1000, m: 60_000, min: 60_000, H: 3_600_000, days: 86_400_000 }
const amountOf = (units) => fc.tuple(fc.nat(4000), space, fc.constantFrom(...Object.keys(units)))

property('a size is its number times its unit', [amountOf(SIZE_UNITS)], (parts) => {
  assert.equal(parseSize(parts.join('')), parts[0] * SIZE_UNITS[parts[2]])
})

property(
  'a duration is the sum of its parts',
  [fc.array(amountOf(TIME_UNITS), { minLength: 1 })],
  (all) => {
    const sum = all.reduce((ms, [amount, , unit]) => ms + amount * TIME_UNITS[unit], 0)
    assert.equal(parseDuration(all.flat().join('')), sum)
  },
)

property(
  'any other text is a whole number or nothing',
  [fc.stringMatching(/^[\d .a-z-]{0,9}$/)],
  (text) => {
    for (const value of [parseSize(text), parseDuration(text)]) {
      assert.ok(value === undefined || (Number.isSafeInteger(value) && value >= 0))
    }
  },
  2000,
)

t.test('what is unclear is refused', async (t) => {
  t.equal(parseSize('1.5 GiB'), 1.5 * 2 ** 30)
  for (const text of ['', 'GB', '-1g', '1,5g', '10 gigs', '1e3'])
    t.equal(parseSize(text), undefined)
  for (const text of ['', '30', '5 months', '1h30']) t.equal(parseDuration(text), undefined)
  for (const text of ['8080', 'a:70000', '::1:80', 'unix:', 'http://a:1']) {
    t.equal(parseAddress(text), undefined)
  }
})

const host = fc.oneof(fc.ipV4(), fc.ipV6(), fc.domain())
property('an address survives formatting', [host, fc.nat(65_535)], (host, port) => {
  assert.deepEqual(parseAddress(formatAddress({ host, port })), { host, port })
})

const lines = fc.array(fc.string({ unit: 'grapheme' })).map((rest) => ['# x', ...rest])
property(
  'text reads the same however it was saved',
  [lines, fc.constantFrom('\n', '\r\n'), fc.boolean()],
  (all, end, marked) => {
    const saved = (marked ? '\ufeff' : '') + all.join(end)
    const utf16 = () => Buffer.from(saved, 'utf16le')
    for (const bytes of [Buffer.from(saved), ...(marked ? [utf16(), utf16().swap16()] : [])]) {
      assert.equal(decodeText(bytes), all.join('\n'))
    }
  },
)

t.test('UTF-16 without a byte-order mark is refused with the cause', async (t) => {
  const utf16 = () => Buffer.from('[log]\n# caf\u00e9\n', 'utf16le')
  for (const saved of [utf16(), utf16().swap16()]) {
    const file = `${writeFiles(tempDir(), { saved })}/saved`
    t.throws(() => readTextFile(file, 'config'), /UTF-16 without a byte-order mark/)
  }
})
