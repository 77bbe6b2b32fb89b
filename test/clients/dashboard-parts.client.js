// How the dashboard's lists, refreshes, set-up and look-up behave.
import t from 'tap'
import { ADMIN, overviewOf, postJson, writer } from '../support/api.js'
import { startBrowser } from '../support/browser.js'
import { movableClock } from '../support/clock.js'
import { startFront } from '../support/dashboard-proxy.js'
import { eventually, sha256 } from '../support/data.js'
import { needsNpmTools } from '../support/npm-tools.js'
import { actionResult } from '../support/protobuf.js'
import { IN_MEMORY, startServer, succeed } from '../support/servers.js'
import { condaTool, TOOL_PATH } from '../support/tools.js'

const TOKENS = [
  ADMIN,
  writer('ci'),
  writer('team', { namespaces: ['team/*'] }),
  { name: 'dev', token: 'dev' },
]

const startOpen = (t) => startServer(t, { storage: IN_MEMORY })
const startGuarded = (t) =>
  startServer(t, { storage: IN_MEMORY, grpc: { listen: '127.0.0.1:0' }, auth: { tokens: TOKENS } })

async function storeTwoResults(client, prefix, action) {
  for (const content of ['a', 'b']) {
    const files = { out: await client.upload(Buffer.from(content), prefix) }
    await client.put(`${prefix}/ac/${sha256(action)}`, actionResult({ files }))
  }
}

t.test('the parts of the dashboard', needsNpmTools('chromium', condaTool('ccache')), async (t) => {
  const open = await startBrowser(t)

  await t.test('a list that is cut or filtered says so', async (t) => {
    const passTime = movableClock(t)
    const server = await startOpen(t)
    const page = await open(t, `${server.url}/ui/`)
    await page.says('#conflicts', 'No action is on record with two different results')
    await storeTwoResults(server, '/main', 'old')
    await eventually('it is noted', async () => (await overviewOf(server)).conflicts.length)
    passTime(2 * 60 * 60 * 1000)
    await page.reload()
    await page.says('#conflicts', '1 from before this period')
    t.notMatch(await page.words('#conflicts'), 'No action')

    await page.goto(`${server.url}/ui/?range=24h&namespace=other&protocol=grpc`)
    await page.says('#conflicts', '1 in other namespaces')
    for (const id of ['conflicts', 'verify-failures', 'miss-reasons'])
      t.match(await page.words(`#${id}`), 'The protocol filter does not apply')

    for (let n = 0; n < 50; n++) await storeTwoResults(server, '/busy', `new ${n}`)
    for (let n = 0; n < 25; n++)
      await postJson(server, '/main/v1/reports', { type: 'miss', reasons: [`reason ${n}`] })
    await page.goto(`${server.url}/ui/?range=24h&namespace=main`)
    await page.says('#conflicts', 'may have fallen off the list')
    t.notMatch(await page.words('#conflicts'), 'No action')
    await page.says('#miss-reasons', '(all rarer reasons)')
    t.same(page.problems, [])
  })

  await t.test('the set-up hits with a read-only token, and with a limited one', async (t) => {
    const server = await startGuarded(t)
    const compileAs = async (token, namespace) => {
      const page = await open(t, `${server.url}/ui/`, { token })
      await page.waitForSelector('#headline')
      await page.evaluate(() => document.querySelector('#set-up').setAttribute('open', ''))
      await page.selectOption('#client', 'ccache')
      if (namespace) await page.fill('#set-up-namespace', namespace)
      const compile = 'export CCACHE_DIR=$PWD/local; echo "int a;" >a.c; ccache gcc -c a.c'
      const script = `${await page.innerText('#snippet')}\n${compile}; ccache --print-stats`
      const env = { CACHE_TOKEN: token, PATH: TOOL_PATH }
      const { stdout } = await succeed('sh', ['-c', script], { env })
      t.match(stdout, /remote_storage_error\s0/)
      return { page, isHit: /remote_storage_hit\s1/.test(stdout) }
    }
    const namespace = "team/it's $(exit 1)"
    t.notOk((await compileAs('ci', namespace)).isHit)
    const reader = await compileAs('dev')
    t.ok(reader.isHit)
    t.match(await reader.page.words('#set-up'), 'Your token may only read here')
    await reader.page.selectOption('#client', 'Bazel, with a page for each build')
    const bazel = `bazel() { printf '%s\\n' "$@"; }\n${await reader.page.innerText('#snippet')}`
    const words = (await succeed('sh', ['-c', bazel])).stdout.split('\n')
    t.ok(words.includes(`--remote_instance_name=${namespace}`))
    t.ok(words.includes('--remote_upload_local_results=false'))

    const limited = await compileAs('team')
    t.ok(limited.isHit)
    t.match(await limited.page.words('main'), 'You see only these namespaces: team/*')
    await limited.page.fill('#set-up-namespace', 'main')
    await limited.page.says('#set-up', 'Your token may not read this namespace')
  })

  await t.test('a table keeps its place and its focus, and is refreshed', async (t) => {
    const server = await startOpen(t)
    for (let n = 0; n < 40; n++) await server.get(`/team-${n}/kv/a`)
    const page = await open(t, `${server.url}/ui/`)
    await page.says('#headline', '40 misses')
    const table = page.locator('#by-namespace .scroll')
    await table.press('Shift')
    await table.evaluate((box) => box.scrollTo(0, 200))
    const row = table.getByText('team-12')
    const place = await row.boundingBox()
    await server.get('/newcomer/kv/a')
    await page.askAgain()
    await page.says('#by-namespace', 'newcomer')
    t.ok(Math.abs((await row.boundingBox()).y - place.y) < 2)
    t.ok(await table.evaluate((box) => box.scrollTop >= 200 && box.matches(':focus-visible')))
  })

  await t.test('behind a proxy that adds a path', async (t) => {
    const server = await startOpen(t)
    await server.put('/main/kv/a', 'a')
    await server.get('/main/kv/a')
    const front = await startFront(t, server)
    const page = await open(t, `${front.url}/`)
    await page.says('#headline', '1 hit and 0 misses')

    await t.test('a new filter shows no old figures', async (t) => {
      const held = []
      front.intercept = () => new Promise((resolve) => held.push(resolve))
      await page.selectOption('#protocol', 'gRPC')
      await page.says('main [role=status]', 'Loading')
      t.notMatch(await page.words('main'), '1 hit')
      front.intercept = undefined
      for (const release of held) release()
      await page.says('#headline', '0 hits')
      t.equal(page.url(), `${front.url}/ui/?protocol=grpc`)
      t.same(page.problems, [])
    })

    await t.test("the banner stays in sight, and has none of the proxy's page", async (t) => {
      const answer = (status) => (response) =>
        response.writeHead(status, { 'content-type': 'text/html' }).end('<h1>Bad Gateway</h1>')
      await page.evaluate(() => scrollTo(0, document.body.scrollHeight))
      for (const [intercept, words] of [
        [answer(502), 'The server cannot be reached: a proxy answered 502 in its place. These'],
        [answer(200), 'A proxy answered with a page of its own.'],
        [
          (response) => response.destroy(),
          'The server cannot be reached. These figures may be old.',
        ],
      ]) {
        front.intercept = intercept
        await page.askAgain()
        await page.says('#trouble', words)
        t.notMatch(await page.words('body'), 'Bad Gateway')
      }
      t.ok((await page.evaluate(() => scrollY)) > 300)
      t.equal((await page.locator('#trouble').boundingBox()).y, 0)
      front.intercept = undefined
      await page.askAgain()
      await page.waitForSelector('#trouble', { state: 'detached' })
    })

    await t.test('each page loads by its own URL', async (t) => {
      page.problems.length = 0
      for (const [path, words] of [
        ['builds/a%2Fb?target=x', 'Build a/b'],
        ['builds?user=ada', 'Builds'],
        ['builds/', 'Builds'],
        ['compare', 'Compare two builds'],
        ['trends', 'Hit rate over time'],
        ['usage', 'Usage'],
      ]) {
        await page.goto(`${front.url}/ui/${path}`)
        await page.says('h1', words)
      }
      await page.click('nav :text("Overview")')
      t.match(await page.textContent('#snippet'), `--remote_cache=${front.url}`)
      t.same(page.problems, [])
    })
  })

  await t.test('look-up takes what the page shows, and figures stand apart', async (t) => {
    const server = await startGuarded(t)
    await server.as('ci').put('/kv/dir/file.txt', 'content')
    await storeTwoResults(server.as('ci'), '', 'action')
    const page = await open(t, `${server.url}/ui/`, { token: ADMIN.token })
    for (const [key, found] of [
      ['/kv/dir/file.txt', 'dir/file.txt'],
      [await page.innerText('#conflicts a'), sha256('action')],
    ]) {
      await page.fill('#look-up-key', key)
      await page.fill('#look-up-namespace', '(default)')
      await page.keyboard.press('Enter')
      await page.says('#entries dl', found)
    }
    t.match(await page.words('#fill'), /Entries 4 Stored .* Uncompressed \d+ B/)
    t.notMatch(await page.words('main'), /\d, \d+ (B|KiB|miss)/)

    await page.click('#account button')
    await page.signIn('dev')
    await page.says('#entries', 'needs a token with the admin scope')
    t.same(page.problems, [])
  })
})
