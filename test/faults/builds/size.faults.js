import fs from 'node:fs'
import t from 'tap'
import { placeOf } from '../../../dist/cluster/database/place.js'
import { validateSettings } from '../../../dist/config/validate.js'
import {
  diskUsage,
  eventually,
  KIB,
  MIB,
  seeded,
  sha256,
  tempDir,
  writeFiles,
} from '../../support/data.js'
import { startHost } from '../../support/database-host.js'
import { compressed, delimited, LogWriter } from '../../support/execution-log.js'
import { message } from '../../support/protobuf.js'
import { ANYONE, ran, senderOf, trafficOf } from '../../support/records.js'
import { runCli, startServer } from '../../support/servers.js'
import { keyOf, openDisk } from '../../support/stores.js'

/** Each action takes over a KiB. */
const reportOf = (id, count) =>
  trafficOf(
    id,
    Array.from({ length: count }, (_, at) => {
      const key = `${id} ${at}`
      return ran(key, { args: [seeded(key, 500).toString('hex')] }, { target: `//${sha256(key)}` })
    }),
  )
const placeIn = (dir, maxBytes, builds) =>
  placeOf(validateSettings({ storage: { max_size: maxBytes }, builds }), { dir })

for (const [maxBytes, builds] of [
  [12 * MIB, {}],
  [32 * MIB, { max_size: '1GiB' }],
]) {
  t.test(
    `a full store of ${maxBytes / MIB} MiB stays within that under three times as much in records`,
    async (t) => {
      const dir = tempDir()
      const store = await openDisk(t, { dir, maxBytes })
      const place = placeIn(dir, maxBytes, builds)
      const host = startHost(t, place, store)
      let [blobs, peakBytes, ownPeakBytes] = [0, 0, 0]
      const addBlob = () => store.put(keyOf(blobs++, '', 'kv'), seeded(blobs, 256 * KIB))
      while (blobs * 256 * KIB < maxBytes) await addBlob()
      const watch = setInterval(() => {
        peakBytes = Math.max(peakBytes, diskUsage(dir))
        ownPeakBytes = Math.max(
          ownPeakBytes,
          diskUsage(place.file) + diskUsage(`${place.file}-wal`),
        )
      }, 5)
      t.teardown(() => clearInterval(watch))
      let count = 0
      for (let sentBytes = 0; sentBytes < 3 * maxBytes; ) {
        const report = reportOf(`build-${++count}`, count % 10 === 5 ? 2000 : 100)
        await Promise.all([host.builds.addTraffic(report), addBlob()])
        sentBytes += report.length
      }
      t.ok(peakBytes <= maxBytes, `the folder took at most ${peakBytes}`)
      t.ok(
        ownPeakBytes <= place.maxBytes,
        `the database took at most ${ownPeakBytes} of ${place.maxBytes}`,
      )
      t.equal((await host.ids())[0], `build-${count}`)
      t.same(host.lines, [])
    },
  )
}

t.test('the file shrinks to a lower limit, and counts or goes when it is not in use', async (t) => {
  const dir = tempDir()
  const storage = { dir, max_size: '40MiB' }
  await (await startServer(t, { storage })).close()
  const place = placeIn(dir, 4096 * MIB)
  const host = startHost(t, place)
  for (let at = 0; at < 20; at++) await host.builds.addTraffic(reportOf(`build-${at}`, 300))
  await host.close()
  t.ok(diskUsage(place.file) > 8 * MIB)
  t.has(await runCli(['check', '--dir', dir]), { code: 0 })

  const blobs = Array.from({ length: 50 }, (_, at) => seeded(at, MIB))
  const nameOf = (hash) => `cas.v2/${hash.slice(0, 2)}/${hash}-123.v1`
  const source = writeFiles(
    tempDir(),
    Object.fromEntries(blobs.map((one) => [nameOf(sha256(one)), one])),
  )
  const env = { ARIA_CACHE_STORAGE_MAX_SIZE: '40MiB' }
  t.match(await runCli(['import', source, '--dir', dir], { env }), {
    code: 0,
    stdout: /Imported: 50/,
  })
  t.ok(diskUsage(dir) <= 40 * MIB, 'an import leaves it its room')

  const smaller = await startServer(t, { storage })
  await eventually('it has shrunk', () => diskUsage(place.file) <= 2 * MIB)
  await smaller.close()
  const reopened = startHost(t, place)
  t.equal((await reopened.ids())[0], 'build-19')
  await reopened.close()

  const unused = await startServer(t, {
    storage,
    database: { url: `postgres:///aria?host=${tempDir()}` },
  })
  t.ok((await unused.metric('reserved_bytes')) >= diskUsage(place.file))
  await unused.close()
  await startServer(t, { storage, builds: { retention: '0s' } })
  t.notOk(fs.existsSync(place.file))
})

t.test('bombs and absurd logs are refused quickly, in bounded memory', async (t) => {
  const start = new LogWriter().plain
  const repeated = (bytes, count) => Buffer.alloc(bytes.length * count, bytes)
  const entryOf = (field, content, id = 1) => delimited(message([1, id], [field, content]))
  const frames = async (bytes, count) =>
    Buffer.concat([await compressed(start), repeated(await compressed(bytes), count)])
  const longPaths = (count) => {
    const log = new LogWriter()
    return [
      log,
      Array.from({ length: count }, (_, at) => log.file(`${at}${'\x01'.repeat(290)}`, '')),
    ]
  }
  const [named, ids] = longPaths(20_000)
  named.set(ids)
  const [often, few] = longPaths(200)
  for (let at = 0; at < 2000; at++) often.set(few)
  const files = (from) =>
    Buffer.concat(
      Array.from({ length: 100_000 }, (_, at) =>
        entryOf(3, Buffer.from('\n\x08some/one'), from + at),
      ),
    )
  const fileFrames = []
  for (let at = 0; at < 10; at++) fileFrames.push(await compressed(files(1 + at * 100_000)))
  const logs = [
    [Buffer.alloc(65 * MIB), /64 MiB/],
    [await frames(Buffer.alloc(4 * MIB), 10_000), /an entry is empty/],
    [await frames(entryOf(15, Buffer.alloc(4 * MIB)), 100), /1000 times its size/],
    [await frames(entryOf(4, repeated(message([2, '']), 4_000_000)), 1), /fields in an entry/],
    [
      await frames(entryOf(7, message([3, repeated(message([1, '']), 4_000_000)])), 1),
      /fields in an entry/,
    ],
    [await frames(entryOf(6, message([5, Buffer.alloc(8_000_000)])), 1), /fields in an entry/],
    [await frames(repeated(delimited(message([1, 1])), 100_000), 30), /2000000 entries/],
    [await named.finish(), /paths in a set/],
    [await often.finish(), /builds\.max_size/],
    [Buffer.concat([await compressed(start), ...fileFrames]), /MiB of files and sets/],
  ]
  const host = startHost(t, { file: `${tempDir()}/database.sqlite`, maxBytes: 128 * MIB })
  await host.add('sound')
  for (const [at, [log, reason]] of logs.entries()) {
    const [cpu, idleBytes] = [process.cpuUsage(), process.memoryUsage.rss()]
    let addedBytes = 0
    const watch = setInterval(() => {
      addedBytes = Math.max(addedBytes, process.memoryUsage.rss() - idleBytes)
    }, 5)
    t.equal(await host.builds.addLog(senderOf(`bomb-${at}`), log), 'refused')
    clearInterval(watch)
    const seconds = process.cpuUsage(cpu).user / 1e6
    t.match((await host.builds.details(ANYONE, `bomb-${at}`)).log, reason)
    t.ok(
      seconds < 8 && addedBytes < 300 * MIB,
      `${reason.source}: ${seconds.toFixed(1)} s, ${Math.round(addedBytes / MIB)} MiB`,
    )
  }
  t.ok((await host.ids()).includes('sound'))
})
