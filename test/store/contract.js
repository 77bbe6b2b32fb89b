import { randomBytes } from 'node:crypto'
import { isDeepStrictEqual } from 'node:util'
import { eachFrame, FRAME_BYTES } from '../../dist/content/frame.js'
import { nextMillisecond } from '../support/clock.js'
import { eventually, inLanes, KIB, MIB, seeded, text } from '../support/data.js'
import { codec, keyOf } from '../support/stores.js'

const SIZES = [0, 1, 255, 4 * KIB, 40 * KIB, FRAME_BYTES, FRAME_BYTES + 1, 3 * MIB + 5]

/** What every store must do. `open(t, policy)` gives a new, empty one. */
export function storeContract(t, open) {
  t.test('content of any size comes back whole, in either form', async (t) => {
    const store = await open(t)
    for (const size of SIZES) {
      for (const [name, bytes] of Object.entries({ text: text(size), noise: randomBytes(size) })) {
        const key = keyOf(`${name}${size}`)
        await store.put(key, bytes)
        const copies = [await store.get(key, 'plain'), await store.get(key, 'zstd')]
        t.ok(
          copies.every((copy) => copy.equals(bytes)),
          `${size} bytes of ${name}`,
        )
      }
    }
  })

  t.test('stat answers for each key, in order, with length, writer and time', async (t) => {
    const store = await open(t)
    const before = Date.now() - 1000
    await store.put(keyOf('small'), text(10), { writer: 'ci-ü', attributes: '{"é":1}' })
    await store.put(keyOf('large'), text(MIB), { attributes: '{}' })
    const [small, none, large] = await store.stat(['small', 'none', 'large'].map((id) => keyOf(id)))
    t.match(small, { logicalBytes: 10, writer: 'ci-ü', attributes: '{"é":1}' })
    t.ok(small.writtenMs >= before && small.writtenMs <= Date.now())
    t.equal(none, undefined)
    t.match(large, { logicalBytes: MIB, attributes: '{}' })
    t.equal(await store.get(keyOf('none')), undefined)
  })

  t.test('a value is read with the time and the writer that stat gives', async (t) => {
    const store = await open(t)
    for (const size of [10, 3 * MIB]) {
      const key = { ...keyOf(`timed ${size}`), kind: 'ac' }
      await store.put(key, randomBytes(size), { writer: 'ci' })
      await nextMillisecond()
      const [{ writer, writtenMs }] = await store.stat([key])
      const entry = await store.read(key, 'plain')
      entry.close()
      t.match(entry.info, { writer, writtenMs })
    }
  })

  t.test('a write that is to replace another takes the place of that one alone', async (t) => {
    const store = await open(t)
    for (const size of [10, 6 * MIB]) {
      const [key, bytes] = [keyOf(`replaced ${size}`), randomBytes(size)]
      const put = async (attributes, replacing) => {
        await store.put(key, bytes, { attributes, replacing })
        return (await store.stat([key]))[0]
      }
      const first = await put('{"n":"1"}')
      const second = await put('{"n":"2"}', first)
      t.same(
        [second.attributes, (await put('{"n":"3"}', first)).attributes],
        Array(2).fill('{"n":"2"}'),
      )
      await store.delete(key)
      t.equal(await put('{"n":"4"}', second), undefined)
    }
  })

  t.test('kinds and namespaces are separate, and keys are never paths', async (t) => {
    const store = await open(t)
    const keys = [
      ...['', 'a', 'a/b', 'A', '../..', 'ü'].map((namespace) => keyOf(1, namespace)),
      keyOf(1, '', 'cas'),
      ...['../x', 'b/c', 'é %2F?'].map((name) => ({ kind: 'ac', namespace: 'a', name })),
      { kind: 'ac', namespace: 'a/b', name: 'c' },
    ]
    for (const [n, key] of keys.entries()) await store.put(key, Buffer.from(`value ${n}`))
    for (const [n, key] of keys.entries()) t.equal(String(await store.get(key)), `value ${n}`)
  })

  t.test(
    'entries are listed by kind, namespace and name, and purged unless rewritten',
    async (t) => {
      const store = await open(t)
      const named = { kind: 'ac', namespace: 'a', name: 'x/é' }
      const keys = [keyOf(1), keyOf(1, 'a'), named, keyOf(1, 'a/b'), keyOf(1, 'a', 'cas')]
      for (const key of keys) await store.put(key, text(key === named ? MIB : 10))
      const list = async (selection) => {
        const all = []
        for await (const page of store.list({ kind: 'ac', ...selection })) all.push(...page)
        return all
      }
      const found = async (selection) =>
        (await list(selection))
          .map(({ key }) => keys.findIndex((one) => isDeepStrictEqual(one, key)))
          .sort()
      t.same(await found({}), [0, 1, 2, 3])
      t.same(await found({ namespace: 'a' }), [1, 2])
      t.same(await found({ namespace: '' }), [0])
      t.same(await found({ name: keys[0].name }), [0, 1, 3])
      t.same(await found(named), [2])

      const listed = await list({ namespace: 'a' })
      await store.put(keys[1], text(10), { writer: 'later' })
      t.equal(await store.purge(listed), 1)
      t.same(await Promise.all(keys.map(store.has)), [true, true, false, true, true])
    },
  )

  t.test('a document keeps what was last written', async (t) => {
    const history = (await open(t)).documents.open('history.json.gz')
    t.equal(await history.read(), undefined)
    const first = await history.write(Buffer.from('one'), undefined)
    const revision = await history.write(Buffer.from('two'), first)
    if (history.isShared) t.equal(await history.write(Buffer.from('stale'), first), undefined)
    t.same(await history.read(), { bytes: Buffer.from('two'), revision })
  })

  t.test('a write replaces an entry, unless it is only for an absent one', async (t) => {
    const store = await open(t)
    const key = keyOf(1)
    for (const bytes of [text(10), text(MIB), text(MIB + 1), text(20)]) {
      t.equal(await store.put(key, bytes), true)
      t.equal(await store.put(key, text(bytes.length), { ifAbsent: true }), false)
      t.ok((await store.get(key)).equals(bytes))
    }
  })

  t.test('of racing writes for an absent entry, exactly one is stored', async (t) => {
    const store = await open(t)
    const values = Array.from({ length: 12 }, (_, n) => text(n % 3 ? 100 : 300 * KIB))
    const stored = await Promise.all(values.map((v) => store.put(keyOf(1), v, { ifAbsent: true })))
    t.equal(stored.filter(Boolean).length, 1)
    t.ok((await store.get(keyOf(1))).equals(values[stored.indexOf(true)]))
  })

  t.test('content that fails at its end is never visible, and replaces nothing', async (t) => {
    const store = await open(t)
    await store.put(keyOf('old'), Buffer.from('kept'))
    for (const key of [keyOf('old'), keyOf('new')]) {
      async function* failing() {
        for (let n = 0; n < 48; n++) yield randomBytes(FRAME_BYTES)
        t.equal(await store.has(keyOf('new')), false)
        throw new Error('wrong digest')
      }
      await t.rejects(store.write(key, failing(), { writer: '' }), { message: 'wrong digest' })
    }
    t.equal(String(await store.get(keyOf('old'))), 'kept')
    t.equal(await store.has(keyOf('new')), false)
  })

  t.test('delete removes an entry and says whether there was one', async (t) => {
    const store = await open(t)
    for (const size of [10, MIB]) {
      await store.put(keyOf(size), text(size))
      t.same([await store.delete(keyOf(size)), await store.delete(keyOf(size))], [true, false])
      t.equal(await store.has(keyOf(size)), false)
      t.equal(await store.get(keyOf(size)), undefined)
    }
  })

  t.test('an open entry can be read from the middle, even after it is deleted', async (t) => {
    const store = await open(t)
    const bytes = text(4 * FRAME_BYTES)
    await store.put(keyOf(1), bytes)
    const entry = await store.read(keyOf(1), 'plain')
    await store.delete(keyOf(1))
    const pieces = []
    for await (const frame of eachFrame(entry.frames(2 * FRAME_BYTES + 7))) {
      pieces.push(await codec.decode(frame))
    }
    entry.close()
    t.ok(Buffer.concat(pieces).equals(bytes.subarray(2 * FRAME_BYTES)))
  })

  t.test('concurrent reads and writes never mix their bytes', async (t) => {
    const store = await open(t)
    const bytesOf = (n) =>
      Buffer.from(seeded(n, [50, 30_000, 100_000, 300_000][n % 4]).toString('hex'))
    let wrong = 0
    await inLanes(16, 120, async (n) => {
      await store.put(keyOf(n), bytesOf(n))
      if (!(await store.get(keyOf(n))).equals(bytesOf(n))) wrong++
    })
    t.equal(wrong, 0)
  })
}

/** What every store that evicts as it is written must do. */
export function evictionContract(t, open) {
  t.test('usage counts entries and their sizes', async (t) => {
    const store = await open(t)
    const empty = store.usage().storedBytes
    await store.put(keyOf(1), Buffer.alloc(4 * MIB))
    await store.put(keyOf(2), text(50))
    await store.put(keyOf(2), text(100))
    t.match(store.usage(), { entries: 2, logicalBytes: 4 * MIB + 100, maxBytes: 64 * MIB })
    t.ok(store.usage().storedBytes - empty < MIB, 'it is compressed')
  })

  t.test('eviction drops the oldest entries and keeps those in use', async (t) => {
    const store = await open(t, { maxBytes: 8 * MIB })
    const bytesOf = (n) => seeded(n, n % 10 === 3 ? 300 * KIB : 8 * KIB)
    const [readKeys, statKeys] = [
      [keyOf(0), keyOf(3)],
      [keyOf(1), keyOf(13)],
    ]
    for (let n = 0; n < 800; n++) {
      await store.put(keyOf(n), bytesOf(n))
      if (n % 20 !== 19) continue
      for (const key of readKeys) await store.get(key)
      await store.stat(statKeys)
    }
    const present = await store.stat(Array.from({ length: 800 }, (_, n) => keyOf(n)))
    const survivors = present.flatMap((info, n) => (info ? [n] : []))
    t.same(
      survivors.filter((n) => n < 500),
      [0, 1, 3, 13],
    )
    t.equal(survivors.filter((n) => n >= 700).length, 100)
    t.ok((await store.get(keyOf(0))).equals(bytesOf(0)))
    t.ok(store.usage().storedBytes <= 8 * MIB)
    await eventually(
      'all is counted',
      () => store.seen.evicted.size + store.usage().entries === 800,
    )
  })

  t.test('the TTL counts from the last use', async (t) => {
    const store = await open(t, { ttlMs: 1500, intervalMs: 50 })
    for (const id of ['used', 'idle']) await store.put(keyOf(id), text(100))
    await eventually('an entry expires', async () => {
      await store.get(keyOf('used'))
      return store.seen.evicted.ttl > 0
    })
    await eventually('the idle one is gone', async () => !(await store.has(keyOf('idle'))))
    t.ok(await store.has(keyOf('used')))
  })

  t.test('content larger than the store is refused', async (t) => {
    const store = await open(t, { maxBytes: 2 * MIB })
    await t.rejects(store.put(keyOf(1), randomBytes(3 * MIB)), { code: 'no-room' })
    t.equal(await store.put(keyOf(2), randomBytes(store.maxEntryBytes)), true)
  })
}
