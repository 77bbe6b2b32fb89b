// Job tokens hold when the list of their keys is lost, damaged or written by several at once.
import fs from 'node:fs'
import { stringify } from 'smol-toml'
import t from 'tap'
import { eventually, tempDir, writeFiles } from '../support/data.js'
import { send } from '../support/http.js'
import { put, startJobs, statusOf } from '../support/job-tokens.js'
import { s3Error, startS3 } from '../support/s3.js'
import { spawnServer, startServer, TOKENS } from '../support/servers.js'

const { authWith, jobTokenOf } = await startJobs(t)

t.test('emptying the folder ends no job', async (t) => {
  const first = await startServer(t, { auth: authWith() })
  const token = await jobTokenOf(first)
  for (const name of fs.readdirSync(first.dir))
    fs.rmSync(`${first.dir}/${name}`, { recursive: true })
  t.equal(await statusOf(first, token), 200)
  await first.close()
  t.equal(
    await statusOf(await startServer(t, { storage: { dir: first.dir }, auth: authWith() }), token),
    200,
  )
})

t.test('job tokens and the history survive a wipe that is followed by kill -9', async (t) => {
  const [dir, cwd] = [
    tempDir(),
    writeFiles(tempDir(), { 'config.toml': stringify({ auth: authWith() }) }),
  ]
  const earlier = await spawnServer(t, { dir, cwd })
  const tokens = [await jobTokenOf(earlier)]
  await put(earlier, tokens[0])
  await earlier.stop()

  const server = await spawnServer(t, { dir, cwd })
  tokens.push(await jobTokenOf(server))
  fs.renameSync(dir, `${tempDir()}/wiped`)
  await eventually('it is mended', async () => (await statusOf(server, TOKENS[0].token)) === 200)
  await server.stop('SIGKILL')
  t.ok(fs.existsSync(`${dir}/history.json.gz`))
  const next = await spawnServer(t, { dir, cwd })
  t.same(await Promise.all(tokens.map((one) => statusOf(next, one))), [200, 200])
})

t.test('a list of keys that is removed or damaged by itself is written again', async (t) => {
  const server = await startServer(t, { auth: authWith() })
  await jobTokenOf(server)
  const file = `${server.dir}/job-keys.json`
  const listed = fs.readFileSync(file, 'utf8')
  for (const spoil of [() => fs.rmSync(file), () => fs.writeFileSync(file, '{')]) {
    spoil()
    const isBack = () => fs.existsSync(file) && fs.readFileSync(file, 'utf8') === listed
    t.ok(await eventually('it is back', isBack))
  }
})

t.test('a bucket that loses the list of keys gets it back', async (t) => {
  const s3 = await startS3(t)
  const start = () =>
    startServer(t, { storage: { backend: 's3', s3: s3.settings }, auth: authWith() })
  const token = await jobTokenOf(await start())
  const { path } = s3.requests.find((request) => request.path.endsWith('job-keys.json'))
  t.equal((await send(s3.settings.endpoint, 'DELETE', path)).status, 204)
  await eventually(
    'it is back',
    async () => (await send(s3.settings.endpoint, 'GET', path)).status === 200,
  )
  t.equal(await statusOf(await start(), token), 200)
})

t.test("replicas that all begin at once take each other's tokens", async (t) => {
  const s3 = await startS3(t)
  const start = () =>
    startServer(t, { storage: { backend: 's3', s3: s3.settings }, auth: authWith() })
  const [late, ...replicas] = await Promise.all([start(), start(), start(), start()])
  const tokens = await Promise.all([...replicas, ...replicas].map((one) => jobTokenOf(one)))
  for (const replica of replicas) {
    t.same([...new Set(await Promise.all(tokens.map((one) => statusOf(replica, one))))], [200])
  }
  s3.intercept = ({ url }) => url.pathname.endsWith('job-keys.json') && s3Error(403, 'AccessDenied')
  t.equal(
    await statusOf(late, tokens[0]),
    503,
    'a key that cannot be looked up is not called wrong',
  )
  s3.intercept = undefined
  t.equal(await statusOf(late, tokens[0]), 200)
})
