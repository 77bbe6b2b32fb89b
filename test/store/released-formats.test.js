// What a release has stored, every later one must open. A new format adds a fixture, and removes
// none.
import fs from 'node:fs'
import t from 'tap'
import { BuildCache } from '../../dist/client/index.js'
import { COMPUTED, DELETED, ENTRIES, WRITER, WRITTEN_ON } from '../fixtures/format-1.js'
import { overviewOf, purge } from '../support/api.js'
import { filesIn, tempDir } from '../support/data.js'
import { send } from '../support/http.js'
import { startS3 } from '../support/s3.js'
import { ROOT, runCli, startServer } from '../support/servers.js'

const FIXTURES = `${ROOT}test/fixtures/format-1`

function copyOf(name) {
  const dir = tempDir()
  fs.cpSync(`${FIXTURES}/${name}`, dir, { recursive: true })
  return dir
}

async function checkEntries(t, server) {
  for (const [path, body, headers = {}] of ENTRIES) {
    const answer = await server.get(path)
    t.ok(answer.status === 200 && answer.body.equals(body), path)
    t.has(answer.headers, headers)
  }
  t.equal((await server.get(DELETED)).status, 404)
  const { examples } = await purge(server, { namespace: '*', dryRun: true })
  t.same(
    examples.map(({ writer, writtenAt }) => [writer, writtenAt.slice(0, 10)]),
    ENTRIES.map(() => [WRITER, WRITTEN_ON]),
  )
  t.equal((await server.put('/kv/new', 'written beside them')).status, 200)
}

t.test('a disk store of format 1 opens, with its index and without', async (t) => {
  const [dir, unindexed] = [copyOf('disk'), copyOf('disk')]
  t.match(await runCli(['check', '--dir', dir]), { code: 0, stdout: /Intact entries: 9\./ })
  fs.rmSync(`${unindexed}/index`, { recursive: true })
  for (const one of [dir, unindexed])
    await checkEntries(t, await startServer(t, { storage: { dir: one } }))
})

t.test('its history is read', async (t) => {
  t.capture(Date, 'now', () => Date.parse(`${WRITTEN_ON}T23:00:00Z`))
  const server = await startServer(t, { storage: { dir: copyOf('disk') } })
  t.has((await overviewOf(server, 'range=7d')).totals, { hits: 1, savedMs: 1500 })
})

t.test('a bucket of format 1 opens', async (t) => {
  const { settings } = await startS3(t)
  for (const file of filesIn(`${FIXTURES}/bucket`)) {
    const path = file.replace(`${FIXTURES}/bucket`, `/${settings.bucket}`)
    await send(settings.endpoint, 'PUT', path, { body: fs.readFileSync(file) })
  }
  const server = await startServer(t, { storage: { backend: 's3', s3: settings } })
  await checkEntries(t, server)
  await server.close()
})

t.test("a client's local cache of format 1 hits", async (t) => {
  const cwd = tempDir()
  const cache = new BuildCache({ dir: copyOf('local'), cwd })
  const { source } = await cache.computeIfAbsent(COMPUTED.key, [COMPUTED.name], () =>
    t.fail('it missed'),
  )
  t.same([source, fs.readFileSync(`${cwd}/${COMPUTED.name}`, 'utf8')], ['local', COMPUTED.content])
})
