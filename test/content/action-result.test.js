import assert from 'node:assert/strict'
import fc from 'fast-check'
import t from 'tap'
import {
  differingOutputs,
  parseActionResult,
  referencesOf,
} from '../../dist/content/action-result.js'
import { filesInTree } from '../../dist/content/tree.js'
import { sha256 } from '../support/data.js'
import { property } from '../support/property.js'
import { actionResult, directory, message, tree } from '../support/protobuf.js'

const digest = fc
  .tuple(fc.string(), fc.integer({ min: 0, max: 2 ** 45 }))
  .map(([seed, sizeBytes]) => ({ hash: sha256(seed), sizeBytes }))
const outputs = fc.dictionary(fc.stringMatching(/^[a-z/]{1,130}$/), digest, { minKeys: 1 })
const json = (value) => Buffer.from(JSON.stringify(value))

property(
  'protobuf and both JSON spellings name the same blobs',
  [outputs, digest],
  (files, log) => {
    const entries = (size) =>
      Object.entries(files).map(([path, { hash, sizeBytes }]) => ({
        path,
        digest: { hash, [size]: String(sizeBytes) },
      }))
    const results = [
      Buffer.concat([actionResult({ files, stdout: log }), message([99, 'a future field'])]),
      json({ outputFiles: entries('sizeBytes'), stdoutDigest: log, future: 1 }),
      json({ output_files: entries('size_bytes'), stdout_digest: log, stderr_digest: null }),
    ].map(parseActionResult)
    for (const result of results) {
      const named = Object.entries({ ...files, '(stdout)': log })
      assert.deepEqual(
        referencesOf(result).blobs,
        named.map(([path, one]) => ({ path, ...one })),
      )
      assert.deepEqual(differingOutputs(results[0].message, result.message), [])
    }
  },
)

property('a tree names the files at every depth', [outputs, outputs], (top, deep) => {
  const files = [...filesInTree(tree(directory(top), directory(deep)))].flat()
  assert.deepEqual(files, [...Object.values(top), ...Object.values(deep)])
})

const noise = fc.oneof(fc.uint8Array(), fc.string(), fc.json()).map((value) => Buffer.from(value))
property(
  'other values need no blobs',
  [noise],
  (value) => {
    const result = parseActionResult(value)
    assert.deepEqual(result ? Object.values(referencesOf(result)).flat() : [], [])
  },
  3000,
)

t.test('values that merely parse as a result stay opaque', async (t) => {
  for (const value of ['', 'hi', ' 1', '{"answer":42}', '{"outputFiles":"many"}', '[]']) {
    t.equal(parseActionResult(Buffer.from(value)), undefined, JSON.stringify(value))
  }
})

t.test('a JSON result with an odd field elsewhere still needs its blobs', async (t) => {
  const log = { hash: sha256('log'), sizeBytes: 3 }
  const value = json({ stdoutDigest: log, executionMetadata: { queuedTimestamp: { seconds: 1 } } })
  t.same(referencesOf(parseActionResult(value)).blobs, [{ path: '(stdout)', ...log }])
})

t.test('results differ by their outputs, not by order or metadata', async (t) => {
  const [a, b] = ['a', 'b'].map((seed) => ({ hash: sha256(seed), sizeBytes: 1 }))
  const first = parseActionResult(actionResult({ files: { x: a, y: b }, worker: 'one' }))
  const against = (second) =>
    differingOutputs(first.message, parseActionResult(actionResult(second)).message)
  t.same(against({ files: { y: b, x: a }, worker: 'two' }), [])
  t.same(against({ files: { x: b, y: b, z: a } }), ['x', 'z'])
  t.same(against({ files: { x: a, y: b }, exitCode: 1, stderr: a }), ['(exit code)', '(stderr)'])
})
