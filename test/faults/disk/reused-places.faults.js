// A writer thread that starts may give the number of a removed file to a new one.
import { once } from 'node:events'
import fs from 'node:fs'
import t from 'tap'
import { collect, eventually, filesIn, flipBit, MIB, seeded } from '../../support/data.js'
import { crash, keyOf, openDisk } from '../../support/stores.js'

const BYTES = 2 * MIB
const [OLD, NEW] = [seeded('old', BYTES), seeded('new', BYTES)]
const SMALL = Buffer.from('small')

const RESTARTS = {
  async 'the writer dies before its commit'(store, worker) {
    await store.put(keyOf('old'), SMALL)
    await crash(worker)
  },
  async 'the index is rebuilt'(store) {
    await store.put(keyOf('small'), SMALL)
    await store.delete(keyOf('old'))
    const index = `${store.dir}/index/data.mdb`
    for (const { index: at } of fs.readFileSync(index, 'latin1').matchAll(/test/g)) {
      flipBit(index, at)
    }
    await store.has(keyOf('small')).catch(() => {})
  },
}

const contentOf = (entry) => collect(entry.decoded(0, BYTES)).finally(() => entry.close())
const open = (store, id) => store.read(keyOf(id), 'plain')

/** Where the one download of the old file comes among the other steps. */
const ORDERS = [
  ['readOld', 'restart', 'readNew'],
  ['restart', 'readOld', 'readNew'],
  ['restart', 'readNew', 'readOld'],
]

/** Resolves to undefined if a commit came in between, so that the number was not used again. */
async function attempt(t, restart, order) {
  const started = once(process, 'worker')
  const store = await openDisk(t, { hotBytes: 32 * MIB })
  const [worker] = await started
  await store.put(keyOf('old'), OLD)
  const [file] = filesIn(`${store.dir}/blobs`)
  const download = await open(store, 'old')
  const isRight = {}
  const steps = {
    async readOld() {
      isRight.old = (await contentOf(download)).equals(OLD)
    },
    async restart() {
      const next = once(process, 'worker')
      await restart(store, worker)
      await next
      await eventually('writes work', () => store.put(keyOf(0), SMALL).catch(() => {}))
    },
    async readNew() {
      await store.put(keyOf('new'), NEW)
      isRight.new = (await contentOf(await open(store, 'new'))).equals(NEW)
    },
  }
  for (const step of order) await steps[step]()
  return fs.existsSync(file) ? isRight : undefined
}

for (const [name, restart] of Object.entries(RESTARTS)) {
  t.test(`when ${name}, two files of one number are not mixed`, async (t) => {
    for (const order of ORDERS) {
      const isRight = await eventually('a number is reused', () => attempt(t, restart, order))
      t.same(isRight, { old: true, new: true }, order.join(', '))
    }
  })
}
