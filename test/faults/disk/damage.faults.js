import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import fs from 'node:fs'
import t from 'tap'
import { scanSegment } from '../../../dist/store/disk/format/segment-scan.js'
import { eventually, filesIn, flipBit, inLanes, KIB, MIB, seeded } from '../../support/data.js'
import { crash, keyOf, openDisk } from '../../support/stores.js'

/** Entries 0 to 9 share a segment. 10 and 11 are blob files. */
const IDS = [...Array(12).keys()]
const bytesOf = (n) => seeded(n, n < 10 ? 1000 : MIB)

async function filledStore(t) {
  const store = await openDisk(t)
  for (const n of IDS) await store.put(keyOf(n), bytesOf(n))
  await store.close()
  const { dir } = store
  const [[segment], [blob]] = [filesIn(`${dir}/segments`), filesIn(`${dir}/blobs`)]
  return { dir, segment, blob, index: `${dir}/index/data.mdb` }
}

/** The entries that are gone. It throws on wrong bytes, and if stat and read disagree. */
async function lostEntries(store) {
  const lost = []
  for (const n of IDS) {
    const bytes = await store.get(keyOf(n), n % 2 ? 'zstd' : 'plain').catch((error) => {
      if (error.code !== 'corrupt') throw error
    })
    if (bytes && !bytes.equals(bytesOf(n))) throw new Error(`entry ${n} has wrong bytes`)
    if ((await store.has(keyOf(n))) !== Boolean(bytes)) throw new Error(`stat is wrong for ${n}`)
    if (!bytes) lost.push(n)
  }
  return lost
}

const cutShort = (file, bytes) => fs.truncateSync(file, fs.statSync(file).size - bytes)

const DAMAGE = {
  'a flipped bit in a record header': [({ segment }) => flipBit(segment, 20), [0]],
  'a flipped bit in a segment': [({ segment }) => flipBit(segment, 1700), [1]],
  'a torn segment tail': [({ segment }) => cutShort(segment, 1500), [8, 9]],
  'a deleted segment': [({ segment }) => fs.rmSync(segment), IDS.slice(0, 10)],
  'a flipped bit at the end of a blob file': [({ blob }) => flipBit(blob, -1), [10]],
  'a flipped bit in the header of a blob file': [({ blob }) => flipBit(blob, 14), [10]],
  'a blob file cut short': [({ blob }) => cutShort(blob, 10), [10]],
  'a deleted blob file': [({ blob }) => fs.rmSync(blob), [10]],
  "a blob file with another's content": [
    ({ dir, blob }) => fs.copyFileSync(filesIn(`${dir}/blobs`)[1], blob),
    [10],
  ],
}

for (const [name, [damage, lost]] of Object.entries(DAMAGE)) {
  t.test(`${name} costs only the entries that it hit`, async (t) => {
    for (const withoutIndex of [false, true]) {
      const files = await filledStore(t)
      damage(files)
      if (withoutIndex) fs.rmSync(`${files.dir}/index`, { recursive: true })
      const store = await openDisk(t, { dir: files.dir })
      t.same(await lostEntries(store), lost)
      if (!withoutIndex) t.equal(store.seen.corrupt, lost.length)
      for (const n of lost) await store.put(keyOf(n), bytesOf(n), { ifAbsent: true })
      t.same(await lostEntries(store), [], 'they can be stored again')
      await store.close()
    }
  })
}

const overwrite = (file, from) => {
  const bytes = fs.readFileSync(file)
  fs.writeFileSync(file, Buffer.concat([bytes.subarray(0, from), seeded(1, bytes.length - from)]))
}

const INDEX_DAMAGE = {
  emptied: (index) => fs.truncateSync(index, 0),
  'cut short': (index) => fs.truncateSync(index, 8192),
  'all noise': (index) => overwrite(index, 0),
  'noise after its first pages': (index) => overwrite(index, 8192),
  'wrong in one bit': (index) => flipBit(index, fs.readFileSync(index).lastIndexOf('test')),
}

for (const [name, damage] of Object.entries(INDEX_DAMAGE)) {
  t.test(`an index that is ${name} is rebuilt`, async (t) => {
    const { dir, index } = await filledStore(t)
    damage(index)
    const store = await openDisk(t, { dir })
    t.same(await lostEntries(store), [])
    t.equal(store.usage().entries, IDS.length)
  })
}

t.test('an index that reads well but would crash a write is rebuilt', async (t) => {
  const { dir, index } = await filledStore(t)
  // A page that claims to be from the future is taken for a copy that may be changed in place.
  for (let page = 2; page < fs.statSync(index).size / 4096; page++) flipBit(index, 4096 * page + 12)
  const store = await openDisk(t, { dir })
  t.match(store.seen.warnings, [/the index is damaged/])
  t.equal(await store.delete(keyOf(0)), true)
  t.same(await lostEntries(store), [0])
})

t.test('an index that is damaged while in use is rebuilt', async (t) => {
  const { dir, index } = await filledStore(t)
  const store = await openDisk(t, { dir })
  flipBit(index, fs.readFileSync(index).lastIndexOf('test'))
  await t.rejects(lostEntries(store), { code: 'unavailable' })
  t.same(await eventually('it is rebuilt', () => lostEntries(store).catch(() => undefined)), [])
  t.match(store.seen.warnings, [/the index is damaged/])
})

t.test('a rebuilt index brings back nothing that was deleted or replaced', async (t) => {
  const { dir } = await filledStore(t)
  const store = await openDisk(t, { dir })
  for (const n of [1, 2, 10]) await store.put(keyOf(n), Buffer.from('second'))
  for (const n of [0, 1, 11]) await store.delete(keyOf(n))
  await store.close()
  fs.rmSync(`${dir}/index`, { recursive: true })
  const rebuilt = await openDisk(t, { dir })
  const values = await Promise.all([0, 1, 11, 2, 10].map((n) => rebuilt.get(keyOf(n))))
  t.same(values.map(String), ['undefined', 'undefined', 'undefined', 'second', 'second'])
})

t.test('content that looks like a record is not indexed as one', async (t) => {
  const other = await filledStore(t)
  const store = await openDisk(t)
  const record = fs.readFileSync(other.segment).subarray(0, 1200)
  await store.put(keyOf('carrier'), Buffer.concat([randomBytes(20 * KIB), record]))
  await store.close()
  const [segment] = filesIn(`${store.dir}/segments`)
  t.ok(fs.readFileSync(segment).includes(record))
  flipBit(segment, 20)
  fs.rmSync(`${store.dir}/index`, { recursive: true })
  t.equal((await openDisk(t, { dir: store.dir })).usage().entries, 0)
})

t.test(
  'a writer thread that dies under load is restarted, and loses no acknowledged write',
  async (t) => {
    let nextWorker = once(process, 'worker')
    const store = await openDisk(t)
    const acknowledged = []
    let next = 0
    const write = async () => {
      const n = next++
      try {
        await store.put(keyOf(n), seeded(n, 500))
        acknowledged.push(n)
        return true
      } catch (error) {
        if (error.code !== 'unavailable') throw error
      }
    }
    for (let round = 1; round <= 4; round++) {
      const [worker] = await nextWorker
      nextWorker = once(process, 'worker')
      await inLanes(16, 400, (n) => (n === 60 * round ? crash(worker) : write()))
      await eventually('writes work again', write)
    }
    t.equal(store.seen.restarts, 4)
    const values = await Promise.all(acknowledged.map((n) => store.get(keyOf(n))))
    t.ok(values.every((value, at) => value?.equals(seeded(acknowledged[at], 500))))
  },
)

t.test('a sector that cannot be read is damage, and is read around', async (t) => {
  const { dir, segment } = await filledStore(t)
  const store = await openDisk(t, { dir })
  // No disk here can be made to fail, so this one call stands in for it.
  const { readSync } = fs
  t.capture(fs, 'readSync', (fd, bytes, at, length, position) => {
    const isBad = position < 1000 && fs.fstatSync(fd).ino === fs.statSync(segment).ino
    if (isBad) throw Object.assign(new Error('I/O error'), { code: 'EIO' })
    return readSync(fd, bytes, at, length, position)
  })
  t.same(await lostEntries(store), [0])
  const { salt } = JSON.parse(fs.readFileSync(`${dir}/format.json`, 'utf8'))
  t.equal([...scanSegment(segment, salt)].length, 6)
})
