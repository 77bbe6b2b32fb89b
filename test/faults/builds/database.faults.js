import { once } from 'node:events'
import fs from 'node:fs'
import net from 'node:net'
import { setTimeout } from 'node:timers/promises'
import pg from 'pg'
import t from 'tap'
import { eventually, MIB, seeded, tempDir } from '../../support/data.js'
import { startHost } from '../../support/database-host.js'
import { needsPostgres, startPostgres } from '../../support/postgres.js'
import { ANYONE, actionOf, trafficOf } from '../../support/records.js'
import { runCli, spawnServer } from '../../support/servers.js'

const inFolder = (dir = tempDir()) => ({ file: `${dir}/database.sqlite`, maxBytes: 64 * MIB })
const manyMisses = (id, count) =>
  trafficOf(
    id,
    Array.from({ length: count }, (_, at) => actionOf(`${at}`, { target: `//t${at % 50}` })),
  )

t.test('a stop leaves one private file, and the next start has its builds', async (t) => {
  const dir = tempDir()
  const first = startHost(t, inFolder(dir))
  await first.add('kept')
  await first.close()
  t.same(fs.readdirSync(dir), ['database.sqlite'])
  t.equal(fs.statSync(`${dir}/database.sqlite`).mode & 0o777, 0o600)
  t.same(await startHost(t, inFolder(dir)).ids(), ['kept'])
  t.same(first.lines, [])
})

t.test('a damaged file is replaced', async (t) => {
  for (const soundBytes of [0, 8192]) {
    const place = inFolder()
    const first = startHost(t, place)
    await first.add('lost')
    await first.close()
    const bytes = fs.readFileSync(place.file)
    seeded('damage', bytes.length).copy(bytes, soundBytes)
    fs.writeFileSync(place.file, bytes)
    const host = startHost(t, place)
    await host.addOnceItWorks('new')
    await host.logged(/was damaged/)
    t.same([await host.ids(), host.isUp()], [['new'], true])
  }
})

t.test('a deleted folder is written again once the store has mended it', async (t) => {
  const dir = tempDir()
  const status = {}
  const host = startHost(t, inFolder(dir), { status })
  await host.add('lost')
  status.fault = 'it now holds another store'
  fs.rmSync(dir, { recursive: true })
  fs.mkdirSync(dir)
  await host.logged(/holds another store/)
  t.same([fs.readdirSync(dir), host.isUp()], [[], false])
  status.fault = undefined
  await host.addOnceItWorks('new')
  await host.close()
  t.same(await startHost(t, inFolder(dir)).ids(), ['new'])
})

t.test('a file that cannot be written, or has no room, fails until that ends', async (t) => {
  const place = inFolder()
  fs.mkdirSync(place.file)
  const host = startHost(t, place)
  await host.logged(/EISDIR/)
  fs.rmdirSync(place.file)
  t.equal(await host.addOnceItWorks('one'), 'recorded')

  let hasRoom = false
  const growTo = async () => hasRoom || Promise.reject(new Error('the cache volume is full'))
  const starved = startHost(t, inFolder(), {
    status: {},
    folderSpace: { hold: () => ({ growTo, release() {} }) },
  })
  await t.rejects(starved.add('dropped'), { code: 'unavailable' })
  await starved.logged(/volume is full/)
  hasRoom = true
  await starved.addOnceItWorks('one')
  t.ok(starved.isUp())
})

t.test('a thread whose heap is full ends, and comes back unasked', async (t) => {
  const host = startHost(t, inFolder(), undefined, { heapBytes: 40 * MIB })
  await host.add('before')
  for (let round = 0; round < 3; round++) {
    await t.rejects(host.builds.addTraffic(manyMisses(`cut-${round}`, 150_000)), {
      code: 'unavailable',
    })
    await eventually('it is down', () => !host.isUp())
    await eventually('it is up', host.isUp)
  }
  t.ok((await host.ids()).includes('before'))
})

t.test('a stop in the middle of a report ends only the thread', async (t) => {
  for (let round = 0; round < 3; round++) {
    const host = startHost(t, inFolder())
    await host.add('before')
    const adding = t.rejects(host.builds.addTraffic(manyMisses('cut', 50_000)), {
      code: 'unavailable',
    })
    await setTimeout(200 + 70 * round) // The fault: the stop comes during a statement.
    await host.close()
    await adding
  }
})

t.test(
  'PostgreSQL that is down at the start, restarts, refuses writes or loses its tables',
  needsPostgres,
  async (t) => {
    const postgres = await startPostgres(t)
    const url = await postgres.newSchema()
    await postgres.stop()
    const host = startHost(t, { url, maxBytes: 1024 * MIB })
    await host.logged(/ECONNREFUSED/)
    await t.rejects(host.add('dropped'), { code: 'unavailable' })
    for (const id of ['started', 'restarted']) {
      if (host.isUp()) await postgres.stop()
      await eventually('it is down', () => !host.isUp())
      await postgres.start()
      await eventually('it is up', host.isUp)
      await host.addOnceItWorks(id)
    }
    t.same(await host.ids(), ['restarted', 'started'])

    await postgres.asAdmin(
      'alter table cache1.misses add constraint no_room check (false) not valid',
    )
    await t.rejects(host.add('refused'))
    await host.logged(/no_room/)
    t.notOk(host.isUp(), 'though it answers questions')

    await postgres.asAdmin('drop schema cache1 cascade; create schema authorization cache1')
    await host.addOnceItWorks('anew')
    t.same(await host.ids(), ['anew'])
  },
)

t.test(
  'replicas that start and report together make one build, and a lock holds up no stop',
  needsPostgres,
  async (t) => {
    const url = await (await startPostgres(t)).newSchema()
    const hosts = [1, 2, 3].map(() => startHost(t, { url, maxBytes: 1024 * MIB }))
    await Promise.all(hosts.map(({ builds }) => builds.addTraffic(manyMisses('shared', 3000))))
    for (const details of await Promise.all(
      hosts.map(({ builds }) => builds.details(ANYONE, 'shared')),
    ))
      t.has(details, { misses: 3000, rootCauses: [{ cause: { kind: 'new' }, misses: 3000 }] })

    const locker = new pg.Client(url)
    await locker.connect()
    await locker.query('begin; lock table builds')
    const adding = t.rejects(hosts[0].add('stuck'))
    const startMs = performance.now()
    await Promise.all(hosts.map((host) => host.close()))
    t.ok(performance.now() - startMs < 5000)
    await adding
    await locker.end()
  },
)

t.test(
  'a server whose database hangs serves and stops, and never shows the password',
  async (t) => {
    const sockets = []
    const silent = net.createServer((socket) => sockets.push(socket.on('error', () => {})))
    await once(silent.listen(0, '127.0.0.1'), 'listening')
    t.teardown(() => {
      for (const socket of sockets) socket.destroy()
      silent.close()
    })
    const urlWith = (password) =>
      `postgres://aria:${password}@127.0.0.1:${silent.address().port}/aria`
    const server = await spawnServer(t, { env: { ARIA_CACHE_DATABASE_URL: urlWith('hunter2') } })
    await server.upload(Buffer.from('served'))
    await eventually('it is down', async () => (await server.metric('database_up')) === 0)
    t.equal(await server.stop(), 0)
    t.match(server.output(), /the database has failed/)
    t.notMatch(server.output(), /hunter2/)

    const env = { ARIA_CACHE_DATABASE_URL: urlWith('123/hunter2') }
    const { code, output } = await runCli(['serve', '--listen', '127.0.0.1:0'], { env })
    t.equal(code, 2)
    t.match(output, /database\.url.*percent-encoded/)
    t.notMatch(output, /hunter2/)
  },
)
