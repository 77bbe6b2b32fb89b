import t from 'tap'
import { readObject } from '../../../dist/store/bucket/object-store.js'
import { blob, nameOf, newBucket, onEachService } from '../../support/bucket.js'
import { inLanes, seeded, text } from '../../support/data.js'
import { driverFor, keyOf } from '../../support/stores.js'

onEachService(
  t,
  12,
  (t, gcs) => {
    async function startWith(t, { intercept, keeps, ...more }) {
      const bucket = await newBucket(t, gcs)
      bucket.intercept(intercept)
      gcs.buckets.get(bucket.settings.bucket).keeps = keeps
      return bucket.serve(more)
    }
    const denying = (...kinds) => ({
      intercept: ({ kind }) => kinds.includes(kind) && gcs.error(403),
    })

    for (const [fault, given, cause] of [
      ['no bucket', { bucket: 'absent' }, /"absent": the bucket does not exist/],
      ['a URL for a name', { bucket: 'gs://cache' }, /without gs:\/\//],
      ['no server', { endpoint: 'http://127.0.0.1:999' }, /GCS cannot be reached/],
      ['no TLS', { intercept: () => gcs.error(401) }, /sent only to .* https:/],
      [
        'a reader',
        denying('put', 'delete'),
        /lack storage.objects.create, storage.objects.delete for .*objectUser/,
      ],
      ['no touches', denying('touch'), /lack storage.objects.update for/],
      ['versioning', { keeps: 'versions' }, /its versioning keeps what is deleted/],
      [
        'soft delete',
        { keeps: 'softDeleted' },
        /its soft delete keeps.*storage\.gcs\.allow_versioning/,
      ],
      [
        'no conditions',
        { intercept: ({ url }) => void url.searchParams.delete('ifGenerationMatch') },
        /ignores the conditions/,
      ],
    ]) {
      t.test(`the start names the cause: ${fault}`, (t) => t.rejects(startWith(t, given), cause))
    }

    t.test('soft delete can be allowed, and no credentials go over plain HTTP', async (t) => {
      const sent = new Set()
      const intercept = ({ headers }) => void sent.add(headers.authorization)
      await startWith(t, { keeps: 'softDeleted', allow_versioning: true, intercept })
      t.same([...sent], [undefined])
    })

    t.test('a burst of writes to one key gets through one write a second', async (t) => {
      const store = await (await newBucket(t, gcs)).open()
      await inLanes(40, 80, (n) => store.put(keyOf('busy'), text(100 + n)))
      await store.put(keyOf('busy'), Buffer.from('last'))
      t.equal(String(await store.get(keyOf('busy'))), 'last')
    })

    t.test('more parts than one compose takes are joined in order, and removed', async (t) => {
      const bucket = await newBucket(t, gcs)
      const parts = await bucket.behind.startParts(nameOf(blob(1)))
      const pieces = Array.from({ length: 32 * 32 + 1 }, (_, n) => seeded(n, 3))
      await inLanes(8, pieces.length, (n) => parts.send(pieces.length - n, pieces.at(-1 - n), {}))
      await parts.join({ ifAbsent: true }, {})
      await parts.drop()
      const { content } = await readObject(bucket.behind, nameOf(blob(1)), 10_000)
      t.ok(content.equals(Buffer.concat(pieces)))
      t.equal((await bucket.objects()).length, 1)
    })

    t.test('parts are swept once they are a day old', async (t) => {
      const bucket = await newBucket(t, gcs)
      const parts = await bucket.behind.startParts(nameOf(blob(1)))
      for (const number of [1, 2]) await parts.send(number, text(10), {})
      const [old, young] = await bucket.objects()
      gcs.setTime(bucket.settings, old.name, Date.now() - 25 * 3_600_000)
      await bucket.behind.sweep()
      t.same(await bucket.objects(), [young])
    })

    for (const showsTouches of [false, true]) {
      t.test(
        `a read knows of a touch if Last-Modified ${showsTouches ? 'shows' : 'hides'} it`,
        async (t) => {
          const bucket = await newBucket(t, gcs)
          gcs.buckets.get(bucket.settings.bucket).showsTouches = showsTouches
          const driver = await driverFor('gcs', bucket.settings)
          t.teardown(() => driver.close())
          const [name, before] = [nameOf(blob(1)), Date.now() - 1000]
          const version = await bucket.behind.put(name, text(10))
          gcs.setTime(bucket.settings, name, before - 3_600_000)
          await driver.touch(name, { version })
          for (const _ of [1, 2, 3]) t.ok((await readObject(driver, name, 1)).modifiedMs >= before)
          const asked = bucket.requests().filter(({ operation }) => operation === 'GetObject')
          t.equal(asked.length, showsTouches ? 1 : 3)
        },
      )
    }
  },
  ['GCS'],
)
