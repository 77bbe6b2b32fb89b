// The store on a driver that is unlike S3 wherever `ObjectStore` lets it be.
import t from 'tap'
import { BucketStore } from '../../../dist/store/bucket/bucket-store.js'
import { ObjectNames } from '../../../dist/store/bucket/object-names.js'
import { MIN_HEAD_BYTES } from '../../../dist/store/bucket/object-store.js'
import { bufferSource } from '../../../dist/store/record-stream.js'
import { blob, bytesOf, POLICY } from '../../support/bucket.js'
import { eventually, MIB, seeded } from '../../support/data.js'
import { codec, forTest, keyOf, openDisk, policyOf, recordingEvents } from '../../support/stores.js'
import { storeContract } from '../contract.js'

const PAGE = 7

/** A version is a count that a touch moves too, and a listing resumes only by its own tokens. */
function driverInMemory() {
  const objects = new Map()
  const tokens = []
  let versions = 0
  const driver = {
    objects,
    title: 'Memory',
    names: new ObjectNames(''),
    nowMs: Date.now,
    check: async () => ({ takesReplicas: true }),
    async get(name, firstBytes) {
      if (!objects.has(name)) return undefined
      const { content, ...facts } = objects.get(name)
      return {
        ...facts,
        body: { ...bufferSource(Buffer.from(content.subarray(0, firstBytes))), close() {} },
      }
    },
    async put(name, bytes, condition) {
      if (condition && objects.get(name)?.version !== condition.ifVersion) return undefined
      const facts = { bytes: bytes.length, modifiedMs: Date.now(), version: `v${++versions}` }
      objects.set(name, { ...facts, content: Buffer.from(bytes) })
      return facts.version
    },
    overwrite: (name, bytes) => driver.put(name, bytes),
    uploads: () => ({
      headBytes: MIN_HEAD_BYTES,
      heldBytes: MIN_HEAD_BYTES,
      start(name) {
        const pieces = []
        return {
          append: async (bytes) => pieces.push(Buffer.from(bytes)),
          end: async (head) => pieces.unshift(head),
          commit: (condition) => driver.put(name, Buffer.concat(pieces), condition),
          async close() {},
        }
      },
    }),
    touch: (name, { version }) =>
      driver.put(name, objects.get(name)?.content, { ifVersion: version }),
    delete: async (name) => objects.delete(name),
    async deleteMany(names) {
      for (const name of names) objects.delete(name)
      return new Map()
    },
    async *pages(prefix, start) {
      for (let after = tokens[start] ?? ''; ; start = String(tokens.push(after) - 1)) {
        const names = [...objects.keys()].filter((name) => name.startsWith(prefix) && name > after)
        const page = names.sort().slice(0, PAGE)
        yield { start, objects: page.map((name) => ({ name, ...objects.get(name) })) }
        if (names.length <= PAGE) return
        after = page.at(-1)
      }
    },
    async sweep() {},
    close() {},
  }
  return driver
}

async function open(t, driver = driverInMemory(), policy = {}) {
  const events = recordingEvents()
  const options = { policy: policyOf(policy), maxBlobBytes: 2 ** 34, timeoutMs: 10_000 }
  return forTest(
    t,
    await BucketStore.open(driver, options, await openDisk(), codec, events),
    events,
  )
}

storeContract(t, open)

t.test('a touch that changes the version does not stand against a replacement', async (t) => {
  const driver = driverInMemory()
  const store = await open(t, driver)
  const [key, name] = [keyOf(1), driver.names.entry(keyOf(1))]
  for (const bytes of [seeded(1, 100), seeded(2, 6 * MIB)]) {
    await store.put(key, Buffer.from('old'))
    const [replacing] = await store.stat([key])
    const { put } = driver
    driver.put = async (target, ...rest) => {
      if (target === name) {
        driver.put = put
        await driver.touch(name, driver.objects.get(name))
      }
      return put(target, ...rest)
    }
    t.equal(await store.put(key, bytes, { replacing }), true)
    t.ok((await store.get(key)).equals(bytes))
  }
})

t.test('eviction goes by pages, and spares what is asked for after it was picked', async (t) => {
  const driver = driverInMemory()
  const bystander = await open(t, driver)
  const nameOf = (n) => driver.names.entry(blob(n))
  for (let n = 0; n < 30; n++) {
    await bystander.put(blob(n), bytesOf(n))
    driver.objects.get(nameOf(n)).modifiedMs -= 3_600_000 - 1000 * n
  }
  const evictor = await open(t, driver, POLICY)
  await eventually('it has a horizon', () => evictor.shared.latest.state.horizonMs > 0)
  t.ok(await evictor.has(blob(0)))
  await eventually('it has shrunk', () => evictor.usage().storedBytes <= POLICY.maxBytes)
  t.same(
    [0, 1, 10, 29].map((n) => driver.objects.has(nameOf(n))),
    [true, false, false, true],
  )
})
