// One history of changes, run again and again with a fault at each of its calls to the disk.
import fs from 'node:fs'
import t from 'tap'
import { claimFolder } from '../../dist/store/disk/folder/folder.js'
import { IndexDb } from '../../dist/store/disk/format/index-db.js'
import { RecordReader } from '../../dist/store/disk/reader/record-reader.js'
import { discardIndex } from '../../dist/store/disk/repair/index-health.js'
import { dropLostRecords, indexNewRecords } from '../../dist/store/disk/repair/recovery.js'
import { planSpace } from '../../dist/store/disk/space-plan.js'
import { BatchWriter } from '../../dist/store/disk/writer/batch-writer.js'
import { compactSegment } from '../../dist/store/disk/writer/compaction.js'
import { RecordStore } from '../../dist/store/disk/writer/record-store.js'
import { packKey } from '../../dist/store/key.js'
import { encodeSmallRecord } from '../../dist/store/record.js'
import { collect, MIB, tempDir } from '../support/data.js'
import { codec, keyOf, policyOf } from '../support/stores.js'

const plan = { ...planSpace(64 * MIB, policyOf()), commitEntries: 2 }
const keyFor = (name) => packKey(keyOf(name))

/** Each step, with the keys that it changes. Later steps meet what a fault left of earlier ones. */
const HISTORY = `
  small a b c d e, large f, large g, small a f, large b, compact, delete a c, evict d g,
  small d g, large h, small h, delete b d e f, large a, delete a`
  .split(',')
  .map((step) => step.trim().split(' '))

let beforeCall = () => {}
function watch(object, name, real = object[name]) {
  object[name] = function (...args) {
    beforeCall()
    return real.apply(this, args)
  }
}
for (const name of ['openSync', 'writeSync', 'writevSync', 'ftruncateSync', 'renameSync', 'rmSync'])
  watch(fs, name)
// No power is lost here, so syncs only need to be able to fail.
for (const name of ['fsyncSync', 'fdatasyncSync']) watch(fs, name, () => {})
watch(IndexDb.prototype, 'commit')

function start({ layout, salt }) {
  const recordStore = new RecordStore(layout, salt, plan)
  indexNewRecords(recordStore)
  dropLostRecords(recordStore)
  return recordStore
}

/** Sends commands as the main thread does, and says of each whether it was acknowledged. */
function send(recordStore, commands, payload = '') {
  const payloads = new TextEncoder().encode(payload)
  const batch = { commands, ids: [...commands.keys()], payloads, touches: [] }
  const replies = new BatchWriter(recordStore, codec).apply([batch])
  return batch.ids.map((id) => replies.find((reply) => reply.id === id).outcome)
}

const writing = (ifAbsent = false) => ({ usedMs: Date.now(), ifAbsent })
const append = (name, value, ifAbsent) => {
  return { op: 'append', key: keyFor(name), writer: 'w', bytes: value.length, ...writing(ifAbsent) }
}

function adopt({ layout, salt }, name, value, ifAbsent) {
  const frame = { zstd: codec.compress(Buffer.from(value)), offset: 0, logicalBytes: value.length }
  const { header, bytes } = encodeSmallRecord({ key: keyFor(name), writer: 'w' }, frame, salt)
  const uploadPath = `${layout.incomingDir}/${value}`
  fs.writeFileSync(uploadPath, bytes)
  return { op: 'adopt', uploadPath, header, ...writing(ifAbsent) }
}

/** Returns a step's call, which gives an outcome for each key unless it fails. */
function prepare(recordStore, verb, names, value) {
  const sending = (command, payload) => send.bind(null, recordStore, names.map(command), payload)
  if (verb === 'small') return sending((name) => append(name, value), value.repeat(names.length))
  if (verb === 'large') return sending((name) => adopt(recordStore, name, value))
  if (verb === 'delete') return sending((name) => ({ op: 'delete', key: keyFor(name) }))
  if (verb === 'evict') return () => recordStore.remove(names.map(keyFor), { durably: false }) && []
  return () =>
    [...recordStore.pendingIndex.segments.keys()].flatMap((id) => [
      ...compactSegment(recordStore, id),
    ])
}

/** The keys that have a value that they may not have, or an entry that cannot be read. */
async function wrongKeys(recordStore, allowed) {
  const reader = new RecordReader(recordStore, codec, 0)
  const wrong = []
  for (const [name, values] of allowed) {
    const indexed = recordStore.pendingIndex.get(keyFor(name))
    const entry = indexed && (await reader.open(keyFor(name), indexed))
    const frames = entry?.frames(0)
    const value = entry && (await valueIn(frames))
    entry?.close()
    if (!values.has(value)) wrong.push(`${name} is ${value}`)
  }
  reader.segments.closeAll()
  return wrong
}

async function valueIn(frames) {
  if ('zstd' in frames) return String(await codec.decode(frames))
  return String(await collect(codec.decodeStream(frames, 0, Infinity)))
}

/** Resolves to what is wrong afterwards, or to undefined if there is no such call. */
async function runWithFault(fatalCall, { failedCalls, dies }) {
  const folder = await claimFolder(tempDir())
  const allowed = new Map()
  let recordStore = start(folder)
  let calls = 0
  for (const [at, [verb, ...names]] of HISTORY.entries()) {
    const value = /small|large/.test(verb) ? `v${at}` : undefined
    const call = prepare(recordStore, verb, names, value)
    let failures = 0
    beforeCall = () => {
      if (calls++ !== fatalCall && (failures === 0 || failures >= failedCalls)) return
      failures++
      throw Object.assign(new Error('injected'), { code: 'EMFILE' })
    }
    let outcomes = []
    try {
      outcomes = call()
    } catch (error) {
      if (error.message !== 'injected') throw error
    }
    beforeCall = () => {}
    const isDead = dies && failures > 0
    for (const [n, name] of names.entries()) {
      const isAcknowledged = outcomes[n] !== undefined && !isDead
      const before = isAcknowledged ? [] : (allowed.get(name) ?? [undefined])
      allowed.set(name, new Set([...before, value]))
    }
    if (!isDead) continue
    recordStore.log.seal()
    await recordStore.pendingIndex.index.close()
    recordStore = start(folder)
  }

  const wrong = await wrongKeys(recordStore, allowed)
  for (const when of ['a restart', 'a rebuild']) {
    await recordStore.close()
    if (when === 'a rebuild') discardIndex(folder.layout)
    recordStore = start(folder)
    wrong.push(...(await wrongKeys(recordStore, allowed)).map((key) => `after ${when}, ${key}`))
  }
  await recordStore.close()
  await folder.release()
  return calls > fatalCall ? wrong : undefined
}

for (const [name, fault] of Object.entries({
  'one call fails': { failedCalls: 1 },
  'the rest of a step fails': { failedCalls: Infinity },
  'the worker dies': { failedCalls: Infinity, dies: true },
})) {
  t.test(`when ${name}, nothing acknowledged is undone`, async (t) => {
    const outcomes = []
    for (let call = 0; call === 0 || outcomes.at(-1); call++) {
      outcomes.push((await runWithFault(call, fault))?.map((wrong) => `call ${call}: ${wrong}`))
    }
    t.ok(outcomes.length > 50, `${outcomes.length - 1} calls`)
    t.same(outcomes.slice(0, -1).flat(), [])
  })
}

t.test('of a small and a large first write in one batch, one wins', async (t) => {
  const folder = await claimFolder(tempDir())
  const recordStore = start(folder)
  t.teardown(() => recordStore.close().then(() => folder.release()))
  const commands = [append('a', 'small', true), adopt(recordStore, 'a', 'large', true)]
  t.same(send(recordStore, commands, 'small'), [false, true])
  t.same(await wrongKeys(recordStore, [['a', new Set(['large'])]]), [])
})
