import { randomBytes } from 'node:crypto'
import fs from 'node:fs'
import path from 'node:path'
import t from 'tap'
import { readObject } from '../../../dist/store/bucket/object-store.js'
import { ENTRIES } from '../../fixtures/format-1.js'
import { blob, deletes, nameOf, newBucket, onEachService } from '../../support/bucket.js'
import { eventually, filesIn, MIB, seeded, sha256, text } from '../../support/data.js'
import { ROOT, runCli, spawnServer } from '../../support/servers.js'
import { driverFor, keyOf, openBucket } from '../../support/stores.js'

// S3's own are in `npm test`, and its emulator's files cannot have the longest names.
onEachService(
  t,
  7,
  (t, service) => {
    t.test('what one replica stores another serves, and a purge reaches both', async (t) => {
      const bucket = await newBucket(t, service)
      const env = { ...bucket.variables(), ARIA_CACHE_SERVER_WORKERS: '2' }
      const [a, b] = await Promise.all([bucket.serve(), spawnServer(t, { env })])
      const routes = []
      for (const bytes of [text(100), text(2 * MIB), randomBytes(17 * MIB)]) {
        const route = `/team/a.b/cas/${sha256(bytes)}`
        routes.push(route)
        t.equal((await b.get(route)).status, 404)
        await a.put(route, bytes)
        t.ok((await b.get(route)).body.equals(bytes))
        t.ok(
          (await b.get(route, { headers: { range: 'bytes=-9' } })).body.equals(bytes.subarray(-9)),
        )
      }
      t.match(await runCli(['purge', '--url', a.url, '--namespace', 'team/*', '--kind', 'cas']), {
        code: 0,
      })
      for (const route of routes)
        await eventually('it has gone', async () => (await b.get(route)).status === 404)
      t.same(await bucket.objects('aria-v1/cas/'), [])
    })

    t.test('a copy of a released S3 bucket opens, and its entries can be replaced', async (t) => {
      const bucket = await newBucket(t, service)
      const released = `${ROOT}test/fixtures/format-1/bucket/`
      for (const file of filesIn(released))
        await service.copyIn(bucket, path.relative(released, file), fs.readFileSync(file))
      const server = await bucket.serve()
      for (const [route, body] of ENTRIES) t.ok((await server.get(route)).body.equals(body), route)
      const [route] = ENTRIES.find(([one]) => one.includes('/kv/'))
      await server.put(route, 'new')
      t.equal((await server.get(route)).text, 'new')
    })

    t.test('the longest and oddest names work, under any prefix', async (t) => {
      const bucket = await newBucket(t, service)
      const prefix = "a b/%2F?#+&=<'>:~".padEnd(128, 'x')
      const store = await openBucket(t, service.backend, { ...bucket.settings, prefix })
      const namespaces = ['.'.repeat(255), `${'€'.repeat(84)}/a.`, 'CON', '$root', 'a\\b']
      const keys = namespaces.map((namespace) => ({
        kind: 'ac',
        namespace,
        name: '/.'.repeat(200),
      }))
      for (const [n, key] of keys.entries()) await store.put(key, Buffer.from(`value ${n}`))
      for (const [n, key] of keys.entries()) t.equal(String(await store.get(key)), `value ${n}`)
      t.equal((await bucket.objects(`${prefix}/aria-v1/ac/`)).length, keys.length)
    })

    t.test('of large uploads that race, each ends well and one is whole', async (t) => {
      const bucket = await newBucket(t, service)
      const stores = await Promise.all([1, 2, 3].map(() => bucket.open()))
      const values = stores.map((_, n) => seeded(n, 11 * MIB))
      for (const ifAbsent of [true, false]) {
        const key = keyOf(ifAbsent)
        const stored = await Promise.all(
          stores.map((store, n) => store.put(key, values[n], { ifAbsent })),
        )
        t.equal(stored.filter(Boolean).length, ifAbsent ? 1 : 3)
        const found = await stores[0].get(key)
        t.ok(values.some((value, n) => stored[n] && value.equals(found)))
      }
      t.same(await bucket.objects('aria-v1/parts/'), [])
    })

    /** Has another replica touch the object just before each of so many requests. */
    function touchBefore(bucket, name, count, isMeant) {
      bucket.intercept(async (request) => {
        if (request.name === name && isMeant(request) && count-- > 0)
          await bucket.behind.touch(name, await readObject(bucket.behind, name, 1))
      })
      return () => count <= 0
    }

    t.test("others' touches stand against no write, and no touch", async (t) => {
      const bucket = await newBucket(t, service)
      const store = await bucket.open()
      const name = nameOf(keyOf(1))
      await store.put(keyOf(1), Buffer.from('old'))
      touchBefore(bucket, name, 5, ({ ifVersion }) => ifVersion)
      await store.put(keyOf(1), Buffer.from('new'))
      t.equal(String(await store.get(keyOf(1))), 'new')
      const facts = await readObject(store.bucket, name, 1)
      touchBefore(bucket, name, 2, ({ kind }) => kind === 'touch')
      t.type(await store.bucket.touch(name, facts), 'string')
      await store.put(keyOf(1), Buffer.from('newer'))
      t.equal(await store.bucket.touch(name, facts), undefined, 'but a write does')
    })

    t.test('a download that breaks goes on after a touch, and never after a write', async (t) => {
      const bucket = await newBucket(t, service)
      const { bucket: driver } = await bucket.open()
      const [name, bytes] = [nameOf(blob(1)), seeded(1, MIB)]
      const readAcross = (change) => {
        bucket.intercept(async (request, outgoing) => {
          if (
            request.name !== name ||
            request.kind !== 'get' ||
            request.headers.range ||
            request.headers['x-ms-range']
          )
            return undefined
          const { status, headers, body } = await request.pass()
          await change()
          outgoing
            .writeHead(status, headers)
            .write(body.subarray(0, 1000), () => outgoing.destroy())
          return new Promise(() => {})
        })
        return driver.get(name).then(({ body }) => body.take(MIB).finally(() => body.close()))
      }
      await bucket.behind.put(name, bytes)
      const touch = async () => bucket.behind.touch(name, await readObject(bucket.behind, name, 1))
      t.ok((await readAcross(touch)).equals(bytes))
      await t.rejects(
        readAcross(() => bucket.behind.put(name, seeded(2, MIB))),
        { code: 'unavailable' },
      )
    })

    t.test('an empty object is removed as damaged, and a missing bucket is no miss', async (t) => {
      const bucket = await newBucket(t, service)
      const store = await bucket.open()
      await bucket.behind.put(nameOf(blob(1)), Buffer.alloc(0))
      t.same(
        [await store.has(blob(1)), store.seen.corrupt, await bucket.has(blob(1))],
        [false, 1, false],
      )
      const lost = await driverFor(service.backend, {
        ...bucket.settings,
        bucket: 'absent',
        container: 'absent',
      })
      t.teardown(() => lost.close())
      await t.rejects(lost.get(nameOf(blob(1))), { code: 'unavailable' })
    })

    t.test('an object that may not be deleted is reported, and the others go', async (t) => {
      const bucket = await newBucket(t, service)
      await bucket.overfill()
      bucket.intercept((request) => deletes(request, blob(5)) && service.error(403))
      const store = await bucket.open({ ttlMs: 600_000, intervalMs: 100 })
      await eventually('it warns', () => store.seen.warnings.length > 0, 60_000)
      t.match(store.seen.warnings, [
        /would not delete 1 objects \((forbidden|AuthorizationPermissionMismatch)\)/,
      ])
      t.same([store.seen.evicted.ttl, await bucket.has(blob(5))], [29, true])
    })
  },
  ['Azure', 'GCS'],
)
