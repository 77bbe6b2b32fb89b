import { once } from 'node:events'
import fs from 'node:fs'
import tls from 'node:tls'
import t from 'tap'
import { overviewOf } from '../support/api.js'
import { makeCertificate } from '../support/certificate.js'
import {
  blake3,
  diskUsage,
  eventually,
  filesIn,
  IS_SOAK,
  inLanes,
  KIB,
  MIB,
  seeded,
  tempDir,
  text,
  writeFiles,
} from '../support/data.js'
import { clientOf, openRequest } from '../support/http.js'
import { s3Variables, startS3 } from '../support/s3.js'
import { CLI, launch, spawnServer, startServer, whenListening } from '../support/servers.js'
import { clientPerWorker, grpcClientPerWorker, workerPids } from '../support/workers.js'

const WORKERS = 3
const start = (t, { env, ...options } = {}) =>
  spawnServer(t, { ...options, env: { ARIA_CACHE_SERVER_WORKERS: String(WORKERS), ...env } })
const isComplete = (server) =>
  eventually('all workers serve', async () => {
    const workers = await server.metric('workers').catch(() => 0)
    return workers === WORKERS && workerPids(server.child).length === WORKERS - 1
  })
const isAlive = (pid) =>
  fs.existsSync(`/proc/${pid}`) &&
  !/\nState:\tZ/.test(fs.readFileSync(`/proc/${pid}/status`, 'utf8'))

/** If the test fails, a stopped worker would hold the server's pipes for good. */
function hang(t, pid) {
  process.kill(pid, 'SIGSTOP')
  t.teardown(() => isAlive(pid) && process.kill(pid, 'SIGKILL'))
}

t.test('connections to either port reach every worker, and all log through one', async (t) => {
  const env = { ARIA_CACHE_LOG_LEVEL: 'debug', ARIA_CACHE_GRPC_LISTEN: '127.0.0.1:0' }
  const server = await start(t, { env })
  for (const client of await clientPerWorker(t, server, WORKERS)) await client.get('/kv/key')
  for (const grpc of await grpcClientPerWorker(t, server, WORKERS))
    await grpc.call('FindMissingBlobs')
  const requests = () => server.logs().filter(({ method }) => /GET|FindMissing/.test(method))
  await eventually('all are logged', () => requests().length === 2 * WORKERS)
  const pids = [server.child.pid, ...workerPids(server.child)]
  t.same(
    requests()
      .map(({ pid }) => pid)
      .sort(),
    [...pids, ...pids].sort(),
  )
})

for (const backend of ['disk', 's3']) {
  t.test(
    `on ${backend}, workers that are killed under load lose nothing acknowledged`,
    async (t) => {
      const env = backend === 's3' ? s3Variables((await startS3(t)).settings) : {}
      const { AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY, AWS_EC2_METADATA_DISABLED } = process.env
      Object.assign(env, { AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY, AWS_EC2_METADATA_DISABLED })
      const server = await start(t, { env })
      const fresh = clientOf(server.url, { agent: false })
      const bytesOf = (n) => seeded(n, n % 20 === 0 ? MIB : 1 + ((n * 997) % (30 * KIB)))
      const acknowledged = []
      let [next, isOver] = [0, false]
      const load = inLanes(4, 4, async () => {
        while (!isOver) {
          const n = next++
          await fresh.upload(bytesOf(n)).then(
            () => acknowledged.push(n),
            () => {},
          )
        }
      })
      const kills = IS_SOAK ? 8 : 3
      const counts = []
      for (let kill = 0; kill < kills; kill++) {
        const before = acknowledged.length
        await eventually('more are stored', () => acknowledged.length > before + 30)
        counts.push(await server.metric('received_bytes_total'))
        process.kill(workerPids(server.child)[0], kill === 1 ? 'SIGTERM' : 'SIGKILL')
        await eventually(
          'it is counted',
          () => server.logs().filter(({ worker }) => worker).length > kill,
        )
        await isComplete(server)
      }
      isOver = true
      await load
      const lost = []
      await inLanes(4, acknowledged.length, async (at) => {
        const bytes = bytesOf(acknowledged[at])
        if (!(await server.get(`/cas/${blake3(bytes)}`)).body.equals(bytes))
          lost.push(acknowledged[at])
      })
      t.same(lost, [])
      t.ok(
        acknowledged.length > 20 && next - acknowledged.length <= 4 * kills,
        'only open ones fail',
      )
      t.same(
        counts,
        counts.toSorted((a, b) => a - b),
        'no counter falls',
      )
      t.equal(await server.metric('serving_worker_restarts_total'), kills)
      t.equal(await server.metric('reserved_bytes'), 0)
      t.same(filesIn(`${server.dir}/incoming`), [])
    },
  )
}

t.test(
  'under load max_size holds for all, and eviction knows what any worker has read',
  async (t) => {
    const server = await start(t, { env: { ARIA_CACHE_STORAGE_MAX_SIZE: '8MiB' } })
    const clients = await clientPerWorker(t, server, WORKERS)
    const throughAll = (ask) => Promise.all(clients.map(ask))
    const statuses = ({ hash }) => throughAll(async (one) => (await one.get(`/cas/${hash}`)).status)
    const kept = await throughAll((client) => client.upload(text(50 * KIB)))
    const unread = await clients[0].upload(text(50 * KIB))
    let mostBytes = 0
    await inLanes(WORKERS, 150, async (n) => {
      await clients[n % WORKERS].upload(text(300 * KIB))
      await throughAll((client, at) => client.get(`/cas/${kept[at].hash}`))
      mostBytes = Math.max(mostBytes, diskUsage(server.dir))
    })
    t.ok(mostBytes <= 8 * MIB, `${mostBytes} bytes`)
    for (const blob of kept) t.same(await statuses(blob), [200, 200, 200])
    t.same(await statuses(unread), [404, 404, 404])
  },
)

t.test("a dead worker's transfer slots and disk space are free again", async (t) => {
  const server = await start(t, { env: { ARIA_CACHE_SERVER_MAX_TRANSFERS: String(WORKERS) } })
  const open = async () => {
    const sockets = []
    while (sockets.length < WORKERS) {
      const head = { 'content-length': 8 * MIB }
      sockets.push(await openRequest(server.url, 'PUT', `/kv/${sockets.length}`, head))
      sockets.at(-1).write(text(7 * MIB))
    }
    await eventually('all are staged', () => filesIn(`${server.dir}/incoming`).length === WORKERS)
    return sockets
  }
  const sockets = await open()
  for (const pid of workerPids(server.child)) process.kill(pid, 'SIGKILL')
  await eventually('theirs are cut', () => sockets.filter(({ closed }) => closed).length === 2)
  for (const socket of sockets) socket.destroy()
  await isComplete(server)
  await eventually('nothing is reserved', async () => (await server.metric('reserved_bytes')) === 0)
  const again = await open()
  for (const socket of again) socket.write(text(MIB))
  await eventually('all are answered', () => again.every(({ received }) => received))
  t.same(
    again.map(({ received }) => received.split(' ')[1]),
    ['200', '200', '200'],
  )
})

t.test(
  'a worker that hangs is replaced, and others serve the connections it never took',
  async (t) => {
    const server = await start(t)
    await server.put('/kv/key', 'old')
    const [hung] = workerPids(server.child)
    hang(t, hung)
    const fresh = clientOf(server.url, { agent: false })
    let answered = 0
    const reads = Promise.all(
      Array.from({ length: WORKERS }, () => fresh.get('/kv/key').finally(() => answered++)),
    )
    await eventually('the others answer', () => answered >= WORKERS - 1)
    t.equal((await fresh.put('/kv/key', 'new')).status, 200)
    await eventually('it has been ended before that answer', () => !isAlive(hung), 1000)
    t.same(
      (await reads).map(({ status }) => status),
      [200, 200, 200],
    )
    await isComplete(server)
    t.match(
      server.logs().find(({ worker }) => worker),
      { worker: hung, cause: /did not answer/ },
    )
    for (const client of await clientPerWorker(t, server, WORKERS)) {
      t.equal((await client.get('/kv/key')).text, 'new')
    }
  },
)

t.test('no worker outlives the primary', async (t) => {
  const server = await start(t)
  const pids = workerPids(server.child)
  t.equal(pids.length, WORKERS - 1)
  await server.put('/kv/key', 'value')
  await server.stop('SIGKILL')
  await eventually('they have ended', () => !pids.some(isAlive))
  t.equal((await (await start(t, { dir: server.dir })).get('/kv/key')).text, 'value')
})

t.test('a reload reaches every worker, also one that starts later', async (t) => {
  const dir = writeFiles(tempDir(), { ARIA_CACHE_RW_TOKENS: 'old-secret' })
  const server = await start(t, { env: { ARIA_CACHE_AUTH_TOKENS_DIR: dir } })
  const accepting = async (token) => {
    const clients = await clientPerWorker(t, server, WORKERS, { token })
    const answers = await Promise.all(clients.map((client) => client.get('/status')))
    return answers.filter(({ status }) => status === 200).length
  }
  const reload = async (tokens, message) => {
    const count = () => server.logs().filter(({ msg }) => msg.startsWith(message)).length
    const before = count()
    writeFiles(dir, { ARIA_CACHE_RW_TOKENS: tokens })
    server.child.kill('SIGHUP')
    await eventually(message, () => count() > before)
  }
  const replaceAll = async () => {
    const pids = workerPids(server.child)
    for (const pid of pids) process.kill(pid, 'SIGKILL')
    await eventually('they have ended', () => !pids.some(isAlive))
    await isComplete(server)
  }
  await reload('new-secret', 'reloaded')
  t.same([await accepting('old-secret'), await accepting('new-secret')], [0, WORKERS])
  await reload('new-secret,not a token', 'cannot reload')
  await replaceAll()
  t.same([await accepting('old-secret'), await accepting('new-secret')], [0, WORKERS])
  await reload('', 'reloaded')
  await replaceAll()
  t.equal(await accepting(undefined), 0, 'without tokens it stays closed')
})

t.test('a new certificate reaches every worker on both ports', async (t) => {
  const { tls: files, dir } = await makeCertificate('first')
  const env = {
    ARIA_CACHE_SERVER_TLS_CERT_FILE: files.cert_file,
    ARIA_CACHE_SERVER_TLS_KEY_FILE: files.key_file,
    ARIA_CACHE_GRPC_LISTEN: '127.0.0.1:0',
  }
  const server = await start(t, { env })
  const { cert: ca } = await makeCertificate('second', dir)
  await eventually('it reloads', () => server.logs().some(({ msg }) => msg === 'reloaded tokens'))
  for (const url of [server.url, server.grpcUrl]) {
    for (let n = 0; n < WORKERS; n++) {
      const socket = tls.connect({ host: '127.0.0.1', port: new URL(url).port, ca })
      await once(socket, 'secureConnect')
      t.equal(socket.getPeerCertificate().subject.CN, 'second')
      socket.destroy()
    }
  }
})

t.test('a drain waits for the transfers of every worker, whoever gets the signal', async (t) => {
  const [lone] = workerPids((await start(t)).child)
  const server = await start(t)
  const clients = await clientPerWorker(t, server, WORKERS)
  for (const client of clients) await client.get('/kv/none')
  const sockets = []
  for (const n of clients.keys()) {
    sockets.push(await openRequest(server.url, 'PUT', `/kv/${n}`, { 'content-length': 2 }))
  }
  await eventually(
    'all are open',
    async () => (await clients[0].metric('open_transfers')) === WORKERS,
  )
  const pids = workerPids(server.child)
  for (const pid of [...pids, server.child.pid, lone]) process.kill(pid, 'SIGTERM')
  await eventually('a worker whose primary does not drain has ended', () => !isAlive(lone))
  for (const client of clients) t.equal((await client.get('/readyz')).status, 503)
  for (const socket of sockets) {
    t.equal((await server.get('/healthz')).status, 200, 'probes are answered to the last')
    socket.write('ok')
    await eventually('it is answered', () => socket.received)
    t.match(socket.received, /^HTTP\/1.1 200/)
  }
  t.equal(await server.exited, 0)
  t.notOk(pids.some(isAlive))
  t.same(
    server.logs().filter(({ level }) => level === 'error'),
    [],
  )
  const next = await start(t, { dir: server.dir })
  t.match(await overviewOf(next), { totals: { misses: WORKERS }, fill: { entries: WORKERS } })
})

t.test('a second signal cuts the transfers of every worker', async (t) => {
  const server = await start(t)
  for (let n = 0; n < WORKERS; n++)
    await openRequest(server.url, 'PUT', `/kv/${n}`, { 'content-length': 2 })
  await eventually('all are open', async () => (await server.metric('open_transfers')) === WORKERS)
  server.child.kill('SIGINT')
  await eventually('it drains', async () => (await server.get('/readyz')).status === 503)
  t.equal(await server.metric('open_transfers'), WORKERS)
  t.equal(await server.stop('SIGINT'), 0)
})

t.test('a worker that hangs does not hold up the end of a drain', async (t) => {
  const server = await start(t, { env: { ARIA_CACHE_SERVER_SHUTDOWN_TIMEOUT: '200ms' } })
  const pids = workerPids(server.child)
  hang(t, pids[0])
  const sockets = []
  while (sockets.length < WORKERS) sockets.push(await openRequest(server.url, 'GET', '/healthz'))
  await eventually('the others answer', () => sockets.filter((one) => one.received).length === 2)
  t.equal(await server.stop(), 0)
  t.notOk(pids.some(isAlive))
  t.notMatch(server.output(), /did not answer/)
})

t.test('a signal to all processes does not fail a start', async (t) => {
  const env = { ARIA_CACHE_SERVER_WORKERS: String(WORKERS) }
  const started = launch(process.execPath, [CLI, 'serve', '--listen', '127.0.0.1:0'], { env })
  const first = await eventually('a worker is spawned', () => workerPids(started.child)[0])
  for (const pid of [first, started.child.pid]) process.kill(pid, 'SIGHUP')
  const server = await whenListening(t, started)
  await isComplete(server)
  t.equal(await server.stop(), 0)
})

t.test('a worker that cannot be spawned fails a start, and is tried again later', async (t) => {
  const settings = { server: { workers: 2 } }
  const server = await startServer(t, settings)
  // No program can be started with so large a variable.
  process.env.TOO_LARGE = 'x'.repeat(MIB)
  await t.rejects(startServer(t, settings), /server.workers: a worker cannot start: spawn E2BIG/)
  process.kill(workerPids(process)[0], 'SIGKILL')
  const metric = (name) => server.metric(name).catch(() => 0)
  await eventually('it fails', async () => (await metric('serving_worker_restarts_total')) > 1)
  delete process.env.TOO_LARGE
  await eventually('it is back', async () => (await metric('workers')) === 2)
})

t.test("further workers get Node's flags for connections, and no others", async (t) => {
  const shared = ['--use-openssl-ca', '--max_old_space_size=900', '--dns-result-order=ipv4first']
  const server = await start(t, { nodeFlags: ['--no-warnings', ...shared] })
  const flagsOf = (pid) => fs.readFileSync(`/proc/${pid}/cmdline`, 'utf8').split('\0').slice(1, -2)
  t.same(workerPids(server.child).map(flagsOf), [shared, shared])
})
