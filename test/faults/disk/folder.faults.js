// Somebody else changes the folder of a server that runs, or of one that is about to start.
import fs from 'node:fs'
import { createServer } from 'node:net'
import t from 'tap'
import { blake3, eventually, inLanes, MIB, tempDir, text } from '../../support/data.js'
import { s3Variables } from '../../support/s3.js'
import { CLI, launch, ROOT, run, runCli, spawnServer, succeed } from '../../support/servers.js'
import { needs } from '../../support/tools.js'

t.jobs = 2
const shell = (dir, commands) => succeed('sh', ['-c', commands], { cwd: dir })
const pathOf = (bytes) => `/cas/${blake3(bytes)}`
const probesOf = (server) =>
  Promise.all(['/healthz', '/readyz'].map(async (path) => (await server.get(path)).status))

async function statusesOf(server, blobs) {
  const answers = await Promise.all(blobs.map((bytes) => server.get(pathOf(bytes))))
  return answers.map(({ status, body }, at) =>
    status !== 200 || body.equals(blobs[at]) ? status : 'wrong bytes',
  )
}

async function store(server) {
  const blobs = [text(100), text(30_000), text(2 * MIB)]
  for (const bytes of blobs) await server.upload(bytes)
  return blobs
}

const KEPT = [200, 200, 200]
const LOST = [404, 404, 404]
for (const [commands, earlier] of [
  ['rm -rf ./*', LOST],
  ['rm -rf "$PWD"', LOST],
  ['mv "$PWD" "$PWD.moved"', LOST],
  ['rmdir incoming', KEPT],
  ['rm -r index', KEPT],
  ['rm index/data.mdb', KEPT],
  ['rm format.json', KEPT],
  ['rm -r lock', KEPT],
  ['rm -r segments blobs', LOST],
  ['rm segments/* && rm -r blobs/*', LOST],
  ['cp -a segments copy && rm -r segments && mv copy segments', KEPT],
]) {
  t.test(`after \`${commands}\`, each acknowledged write is there`, async (t) => {
    const server = await spawnServer(t)
    const before = await store(server)
    await shell(server.dir, commands)
    const after = await store(server)
    t.same(await statusesOf(server, after), KEPT)
    await eventually('it says so', () => /changed under us/.test(server.output()))
    await eventually('it is well', async () => String(await probesOf(server)) === '200,200')
    t.same(await statusesOf(server, before), earlier)
    const second = await runCli(['serve', '--listen', '127.0.0.1:0', '--dir', server.dir])
    t.match(second.stderr, /in use by another/)

    await server.stop('SIGKILL')
    t.equal((await runCli(['check', '--dir', server.dir])).code, 0)
    const next = await spawnServer(t, { dir: server.dir })
    t.same(await statusesOf(next, [...before, ...after]), [...earlier, ...KEPT])
  })
}

t.test('blob files that a clean-up has removed stop counting toward the size', async (t) => {
  const server = await spawnServer(t)
  const blobs = await store(server)
  await shell(server.dir, 'find blobs -type f -delete')
  await eventually('it has noticed', async () => (await server.metric('entries')) === 2)
  t.same(await statusesOf(server, blobs), [200, 200, 404])
  t.equal(server.output().match(/changed under us/g).length, 1)
})

t.test('an idle server notices too', async (t) => {
  const server = await spawnServer(t)
  const blobs = await store(server)
  await statusesOf(server, blobs)
  await shell(server.dir, 'rm -rf ./*')
  await eventually('it has mended', () => fs.existsSync(`${server.dir}/index/data.mdb`))
  await eventually('it is empty', async () => (await server.metric('entries')) === 0)
  t.same(await statusesOf(server, blobs), LOST)
})

t.test(
  'writes that race with the removal are there, or were not acknowledged after it',
  async (t) => {
    const server = await spawnServer(t)
    const acknowledged = []
    let isRemoved = false
    let begun = 0
    const removal = eventually('writes are under way', () => begun > 50).then(async () => {
      await run('sh', ['-c', 'rm -rf ./*'], { cwd: server.dir }) // It fails on what is made meanwhile.
      isRemoved = true
    })
    await inLanes(8, 100_000, async (n) => {
      if (acknowledged.length > 300) return
      begun++
      const [bytes, cameAfter] = [text(n % 10 ? 2000 : MIB), isRemoved]
      const { status } = await server.put(pathOf(bytes), bytes)
      if (status === 200 && cameAfter) acknowledged.push(bytes)
    })
    await removal
    await server.stop('SIGKILL')
    const next = await spawnServer(t, { dir: server.dir })
    t.same([...new Set(await statusesOf(next, acknowledged))], [200])
  },
)

t.test('what cannot be mended fails the probes until it is put right', async (t) => {
  const server = await spawnServer(t)
  await shell(server.dir, 'rm -r segments && touch segments')
  const bytes = text(100)
  t.equal((await server.put(pathOf(bytes), bytes)).status, 503)
  await eventually('the probes fail', async () => String(await probesOf(server)) === '503,503')
  fs.rmSync(`${server.dir}/segments`)
  await eventually('it is well', async () => String(await probesOf(server)) === '200,200', 60_000)
  t.same(await statusesOf(server, await store(server)), KEPT)
})

const NOBODY = { uid: 65534, gid: 65534 }
function nobodysDir() {
  const dir = tempDir()
  fs.chmodSync(tempDir.root, 0o711)
  fs.chownSync(dir, NOBODY.uid, NOBODY.gid)
  return dir
}

const canRunAsNobody =
  process.getuid() === 0 &&
  (await run(process.execPath, [CLI, '--version'], { ...NOBODY, cwd: ROOT }).catch(() => ({})))
    .code === 0
const AS_ROOT = canRunAsNobody
  ? needs('chown')
  : { skip: 'needs root, and a checkout that all can read' }

t.test(
  'a part that another user owns stops the start, and `check` makes none',
  AS_ROOT,
  async (t) => {
    const dir = nobodysDir()
    const options = { ...NOBODY, cwd: '/' }
    const first = await spawnServer(t, { dir, ...options })
    const blobs = await store(first)
    await first.stop()

    t.equal((await runCli(['check', '--dir', dir, '--rebuild-index'])).code, 0)
    t.equal((await shell(dir, 'find . ! -uid 65534')).stdout, '')
    for (const part of ['index', 'segments', 'blobs']) {
      await shell(dir, `chown -R 0 ${part}`)
      const { code, stderr } = await runCli(
        ['serve', '--listen', '127.0.0.1:0', '--dir', dir],
        options,
      )
      t.ok(code === 2 && stderr.includes(`${dir}/${part}`) && !/damaged/.test(stderr), stderr)
      await shell(dir, `chown -R 65534 ${part}`)
    }
    t.same(await statusesOf(await spawnServer(t, { dir, ...options }), blobs), KEPT)
  },
)

t.test(
  'a part that it may no longer write is made anew, or fails the probes',
  AS_ROOT,
  async (t) => {
    const server = await spawnServer(t, { dir: nobodysDir(), ...NOBODY, cwd: '/' })
    await shell(server.dir, 'rmdir incoming && mkdir incoming')
    const blobs = await store(server)
    await shell(server.dir, 'chown -R 0 blobs')
    await eventually('the probes fail', async () => String(await probesOf(server)) === '503,503')
    await shell(server.dir, 'chown -R 65534 blobs')
    await eventually('it is well', async () => String(await probesOf(server)) === '200,200', 60_000)
    t.same(await statusesOf(server, blobs), KEPT)
  },
)

t.test('a start that waits for something ends on SIGTERM', async (t) => {
  const sockets = []
  const silent = createServer((socket) => sockets.push(socket.resume().on('error', () => {})))
  await new Promise((resolve) => silent.listen(0, '127.0.0.1', resolve))
  t.teardown(() => silent.close())
  const env = {
    ...{ AWS_ACCESS_KEY_ID: 'a', AWS_SECRET_ACCESS_KEY: 'b', AWS_EC2_METADATA_DISABLED: 'true' },
    ...s3Variables({
      bucket: 'silent',
      endpoint: `http://127.0.0.1:${silent.address().port}`,
      force_path_style: true,
      timeout: '1h',
    }),
  }
  const starting = launch(process.execPath, [CLI, 'serve', '--dir', tempDir()], { env })
  await eventually('it asks', () => sockets.length > 0)
  starting.child.kill('SIGTERM')
  t.equal(await starting.exited, 'SIGTERM')
  t.match(starting.stderr, /before the start was complete/)
})
