import assert from 'node:assert/strict'
import fc from 'fast-check'
import { parseDepfile } from '../../../dist/client/keys/depfile.js'
import { Uncacheable } from '../../../dist/client/uncacheable.js'
import { parseResourceName } from '../../../dist/protocols/reapi/resource-name.js'
import { sha256 } from '../../support/data.js'
import { property } from '../../support/property.js'

const HASH = sha256('blob')
const joined = (words, separator) =>
  fc.array(fc.constantFrom(...words), { maxLength: 12 }).map((all) => all.join(separator))

property(
  'a resource name gives back its parts',
  [
    joined(['main', 'a b', 'blobs2', 'é', HASH], '/'),
    fc.boolean(),
    fc.boolean(),
    fc.boolean(),
    fc.maxSafeNat(),
  ],
  (instanceName, isWrite, isZstd, isBlake3, sizeBytes) => {
    const name = [
      ...[instanceName, isWrite && 'uploads/id', isZstd ? 'compressed-blobs/zstd' : 'blobs'],
      ...[isBlake3 && 'blake3', HASH, String(sizeBytes), isWrite && 'blobs/metadata'],
    ]
    assert.deepEqual(
      parseResourceName(name.filter(Boolean).join('/'), isWrite ? 'write' : 'read'),
      {
        instanceName,
        digestFunction: isBlake3 ? 9 : 0,
        digest: { hash: HASH, sizeBytes },
        encoding: isZstd ? 'zstd' : 'identity',
        uploadId: isWrite ? 'id' : '',
      },
    )
  },
)

const SEGMENTS = [
  'uploads',
  'blobs',
  'compressed-blobs/zstd',
  'blake3',
  '',
  '\n',
  '-1',
  '1e3',
  '7',
  '9'.repeat(20),
  HASH,
  `blobs/${HASH}/7`,
]

property(
  'any resource name names a digest that is in it, or is a bad request',
  [joined(SEGMENTS, '/'), fc.constantFrom('read', 'write')],
  (name, purpose) => {
    try {
      const { instanceName, digest } = parseResourceName(name, purpose)
      assert.ok(
        name.startsWith(instanceName) && name.includes(`${digest.hash}/${digest.sizeBytes}`),
      )
      assert.doesNotMatch(instanceName, /(^|\/)(blobs|uploads|compressed-blobs)(\/|$)/)
    } catch (error) {
      assert.equal(error.code, 'bad-request', error)
    }
  },
  3000,
)

const fileName = joined(['a', 'é', '/', '.', ' ', '#', '$', '%', 'c:d', '\\x'], '').filter(Boolean)
/** As gcc and clang write a name. */
const escaped = (name) => name.replace(/[ #]/g, '\\$&').replaceAll('$', '$$$$')

property(
  'a depfile gives back the names that a compiler wrote',
  [fileName, fc.uniqueArray(fileName), fc.constantFrom(' ', ' \\\n ', '\t\\\r\n'), fc.boolean()],
  (target, inputs, separator, hasPhonyRules) => {
    const rule = [`${escaped(target)}:`, ...inputs.map(escaped)].join(separator)
    const phony = hasPhonyRules ? inputs.map((name) => `${escaped(name)}:`) : []
    assert.deepEqual(parseDepfile([rule, ...phony, ''].join('\n')), inputs)
  },
  1000,
)

property(
  'any text is a depfile of whole names, or makes its command uncacheable',
  [joined(['a', ':', ': ', ' ', '\\', '\n', '\r\n', '#', '$', '|', '\t'], '')],
  (text) => {
    try {
      assert.ok(parseDepfile(text).every((name) => name !== '' && !name.includes('\n')))
    } catch (error) {
      assert.ok(error instanceof Uncacheable, error)
    }
  },
  3000,
)
