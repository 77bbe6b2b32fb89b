// test/faults/disk/volume.faults.js has the same on a volume that is really read-only.
import fs from 'node:fs'
import { mock } from 'node:test'
import t from 'tap'
import { DiskStore } from '../../../dist/store/disk/disk-store.js'
import { collect, filesIn, flipBit, MIB, seeded, tempDir } from '../../support/data.js'
import { codec, forTest, keyOf, openDisk, policyOf, recordingEvents } from '../../support/stores.js'

const VALUES = [seeded(0, 1000), seeded(1, 1000), seeded(2, MIB)]
const REFUSAL = { code: 'unavailable', message: /read-only/ }

async function filledDir(t) {
  const store = await openDisk(t)
  for (const [n, bytes] of VALUES.entries()) await store.put(keyOf(n), bytes)
  await store.documents.open('removals.json').write(Buffer.from('kept'))
  await store.close()
  return store.dir
}

/** `remount` makes the volume writable, and has the store look at it. */
async function openReadOnly(t, dir) {
  const access = mock.method(fs, 'accessSync', () => {
    throw Object.assign(new Error('read-only file system'), { code: 'EROFS' })
  })
  mock.timers.enable({ apis: ['setInterval'] })
  t.teardown(() => mock.reset())
  const events = recordingEvents()
  const options = { dir, hotBytes: MIB, policy: policyOf(), mayBeReadOnly: true }
  const store = forTest(t, await DiskStore.open(options, codec, events), events)
  const remount = () => {
    access.mock.restore()
    mock.timers.tick(1000)
  }
  return { store, remount }
}

t.test('it serves what is sound, and refuses every change until it wakes', async (t) => {
  const dir = await filledDir(t)
  flipBit(filesIn(`${dir}/segments`)[0], 500)
  const { store, remount } = await openReadOnly(t, dir)
  const keys = VALUES.map((_, n) => keyOf(n))
  t.same((await store.stat(keys)).map(Boolean), [false, true, true])
  t.same(await Promise.all(keys.map((key) => store.get(key))), [undefined, VALUES[1], VALUES[2]])
  t.match(store, { epoch: undefined, fault: undefined, reservedBytes: 0 })
  t.equal(store.usage().entries, 3)
  const document = store.documents.open('removals.json')
  t.equal(String((await document.read()).bytes), 'kept')

  const hold = store.folderSpace.hold()
  const changes = [
    () => store.put(keyOf('new'), VALUES[0]),
    () => store.delete(keyOf('absent')),
    () => store.purge([]),
    () => collect(store.list({ kind: 'kv' })),
    () => document.write(Buffer.from('changed')),
    () => hold.growTo(4096),
  ]
  for (const change of changes) await t.rejects(change(), REFUSAL)
  remount()
  const [value] = await Promise.all([store.get(keyOf(1)), ...changes.map((change) => change())])
  t.same(value, VALUES[1], 'calls wait while it wakes')
  t.same(await store.get(keyOf('new')), VALUES[0])
  t.equal(store.reservedBytes, 4096)
  hold.release()
})

t.test('it goes on serving if it cannot wake, and tries again', async (t) => {
  const dir = await filledDir(t)
  const { store, remount } = await openReadOnly(t, dir)
  const format = fs.readFileSync(`${dir}/format.json`)
  fs.writeFileSync(`${dir}/format.json`, '{"version":99}')
  remount()
  await t.rejects(store.delete(keyOf(0)), REFUSAL)
  t.match(store.seen.warnings.at(-1), /cannot open the store for writing/)
  t.same(await store.get(keyOf(0)), VALUES[0])
  fs.writeFileSync(`${dir}/format.json`, format)
  remount()
  t.equal(await store.delete(keyOf(0)), true)
})

t.test('one that is closed while it wakes lets go of its folder', async (t) => {
  const dir = await filledDir(t)
  const { store, remount } = await openReadOnly(t, dir)
  remount()
  await store.close()
  t.ok(await (await openDisk(t, { dir })).has(keyOf(0)))
})

t.test('a read-only volume without a store is refused', (t) =>
  t.rejects(openReadOnly(t, tempDir()), /has no store with a sound index/),
)
