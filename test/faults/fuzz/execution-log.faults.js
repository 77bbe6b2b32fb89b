import assert from 'node:assert/strict'
import fc from 'fast-check'
import t from 'tap'
import { readLog } from '../../../dist/builds/log/read-log.js'
import { CacheError } from '../../../dist/errors.js'
import { sha256 } from '../../support/data.js'
import { compressed, delimited, LogWriter } from '../../support/execution-log.js'
import { edits, mutated, property } from '../../support/property.js'
import { joined, message } from '../../support/protobuf.js'

const sample = new LogWriter()
const tools = sample.set([
  sample.file('bin/cc', 'cc'),
  sample.add(5, message([1, 'link'], [2, 'to'])),
])
const folder = sample.add(
  4,
  message([1, 'dir'], [2, message([1, 'inner'], [2, message([1, 'ab'])])]),
)
const runfiles = sample.add(10, message([1, 'app.runfiles'], [2, tools]))
sample.spawn({
  ...{ action: sha256('one'), target: '//app', mnemonic: 'Genrule', args: ['cc', '--token=x'] },
  ...{ env: { A: 'value' }, platform: { os: 'linux' }, tools, ranMs: 1500 },
  ...{ inputs: sample.set([folder, runfiles], [tools]), outputs: [sample.file('out', '')] },
})

/** Resolves to its runs. Each comes after all that it needs, and has a time that a database takes. */
async function read(log) {
  const [runs, ids] = [[], new Set()]
  const take = async (some, parts) => {
    for (const { id } of parts) ids.add(id)
    for (const run of some) {
      assert.ok([run.command, run.inputs, run.tools].every((id) => ids.has(id)))
      assert.ok(Number.isSafeInteger(run.ranMs ?? 0))
    }
    runs.push(...some)
  }
  await readLog(log, { variablesKey: 'key', maxLetters: 1e6 }, async (all) => all, take)
  return runs
}

const isReadOrRefused = (log) =>
  read(log).catch((error) => {
    if (!(error instanceof CacheError && ['bad-request', 'too-large'].includes(error.code)))
      throw error
  })

t.test('a sound log is read, and each fault is named', async (t) => {
  t.has(await read(await sample.finish()), [{ action: sha256('one'), ranMs: 1500 }])
  const dangling = new LogWriter()
  dangling.set([77])
  const faults = [
    [sample.plain.subarray(0, -1), /cut short/],
    [Buffer.alloc(0), /it is empty/],
    [Buffer.alloc(9), /an entry is empty/],
    [delimited(message([1, 5])), /does not start with an invocation/],
    [dangling.plain, /refers to entry 77/],
    [Buffer.alloc(9, 0xff), /8 MiB for an entry/],
  ]
  for (const [plain, reason] of faults)
    await t.rejects(read(await compressed(plain)), reason, reason.source)
  await t.rejects(read(sample.plain), { code: 'bad-request' }, 'it is not compressed')
})

const { value } = fc.letrec((tie) => ({
  value: fc.oneof(
    { maxDepth: 3 },
    fc.oneof(fc.nat(8), fc.maxSafeInteger(), fc.string(), fc.constant(sha256(''))),
    fc.array(fc.tuple(fc.integer({ min: 1, max: 18 }), tie('value')), { maxLength: 6 }).map(joined),
  ),
}))
const entry = fc.tuple(fc.nat(8), fc.integer({ min: 2, max: 10 }), value)

property('edited entries are read or refused', [edits], async (changes) =>
  isReadOrRefused(await compressed(mutated(sample.plain, changes))),
)

property(
  'edited zstd is read or refused',
  [edits],
  async (changes) => isReadOrRefused(mutated(await sample.finish(), changes)),
  100,
)

property(
  'any further entries are read or refused',
  [fc.array(entry, { maxLength: 5 })],
  async (entries) => {
    const further = entries.map(([id, field, content]) =>
      delimited(message([1, id], [field, content])),
    )
    await isReadOrRefused(await compressed(Buffer.concat([sample.plain, ...further])))
  },
)
