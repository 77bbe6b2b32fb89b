import fs from 'node:fs'
import t from 'tap'
import { ADMIN, overviewOf, postJson, writer } from '../support/api.js'
import { ACTIONS, bazelBuild } from '../support/bazel.js'
import { startBrowser } from '../support/browser.js'
import { project } from '../support/client.js'
import { eventually, MIB, seeded, sha256 } from '../support/data.js'
import { needsNpmTools } from '../support/npm-tools.js'
import { actionResult } from '../support/protobuf.js'
import { startServer, succeed } from '../support/servers.js'
import { condaTool, TOOL_PATH } from '../support/tools.js'
import { startPair } from '../support/upstream.js'

const SETTINGS = {
  grpc: { listen: '127.0.0.1:0' },
  namespaces: [{ match: 'pr/*', fallback: ['main'], max_size: '25%', ttl: '7d' }],
  auth: { tokens: [ADMIN, writer('ci'), writer('nightly'), { name: 'dev', token: 'dev' }] },
}

/**
 * `aria-cache run` in a new checkout. Its command waits while `hold` exists, and its output is
 * never the same.
 */
function checkout(server, token) {
  const files = {
    'gen.sh':
      'touch started; sleep 0.4; while [ -e hold ]; do sleep 0.1; done; head -c 99 /dev/urandom >version.h',
    'schema.txt': '1',
  }
  const dir = project(files, {
    ARIA_CACHE_REMOTE: `${server.url}/tools`,
    ARIA_CACHE_AUTH_TOKEN: token,
    // The files by which the test steers the script would keep an observed run from being stored.
    ARIA_CACHE_TRUST_DECLARED: '1',
  })
  const command = '--input gen.sh --input schema.txt --output version.h -- sh gen.sh'
  return {
    ...dir,
    async build(flag = '--cache-stats') {
      const result = await dir.run(`${flag} ${command}`)
      await dir.cli(['flush'])
      return result
    },
  }
}

t.test(
  'the dashboard',
  { ...needsNpmTools('chromium', condaTool('bazel-9'), condaTool('ccache')), timeout: 300_000 },
  async (t) => {
    const open = await startBrowser(t)

    await t.test(
      'asks for a token, and on an empty cache offers a set-up that works',
      async (t) => {
        const server = await startServer(t, SETTINGS)
        const page = await open(t, `${server.url}/ui`)
        await page.signIn('wrong')
        await page.waitForSelector('#sign-in .alert:has-text("401")')
        t.same(await page.barriers(), [])
        await page.signIn('ci')
        await page.waitForSelector('#welcome #snippet')
        t.equal(await page.locator('#client option').count(), 17)
        await page.keep('empty')
        await page.selectOption('#client', 'ccache')
        const compile = 'echo "int a;" >a.c; CCACHE_DIR=$PWD/local ccache gcc -c a.c'
        const script = `${await page.innerText('#snippet')}\n${compile}`
        await succeed('sh', ['-c', script], { env: { CACHE_TOKEN: 'ci', PATH: TOOL_PATH } })
        await page.waitForSelector('#welcome', { state: 'hidden' })
        t.match(await page.words('#by-protocol'), /Key-value \(\/kv\) 0% 0 \d /)
        t.same(page.problems, [])
      },
    )

    await t.test('shows what real builds did, also after a restart', async (t) => {
      const storage = { max_size: '32MiB' }
      const first = await startServer(t, { ...SETTINGS, storage })
      for (let n = 0; n < 31; n++) await first.as('ci').upload(seeded(n, MIB), '/main')
      await bazelBuild([`--remote_cache=${first.url}/main`], { token: 'ci' })
      const grpc = [`--remote_cache=${first.grpcUrl}`, '--remote_instance_name=pr/42']
      const { hits } = await bazelBuild(grpc, { token: 'dev', upload: false })
      t.equal(hits, ACTIONS)

      const [ci, nightly, dev] = ['ci', 'nightly', 'dev'].map((token) => checkout(first, token))
      await ci.build()
      await dev.build()
      await dev.build('--cache-verify=1')
      const rivals = [ci, nightly]
      ci.remove('started')
      for (const one of rivals) one.write({ 'schema.txt': '2', hold: '' })
      const building = Promise.all(rivals.map((one) => one.build()))
      await eventually('both miss', () =>
        rivals.every(({ cwd }) => fs.existsSync(`${cwd}/started`)),
      )
      for (const one of rivals) one.remove('hold')
      await building
      await eventually('eviction has run', () => first.metric('evictions_total'))
      const evicted = await first.metric('evictions_total')
      await first.close()

      const server = await startServer(t, { ...SETTINGS, storage: { ...storage, dir: first.dir } })
      const page = await open(t, `${server.url}/ui/`)
      await page.signIn(ADMIN.token)
      await page.waitForSelector('#headline .figure')
      t.equal(await page.words('#coverage'), 'Figures of this replica only')
      const headline = await page.words('#headline')
      t.match(headline, 'Hit rate 42.9% 6 hits and 8 misses')
      const { savedMs } = (await overviewOf(server.as('dev'))).totals
      t.match(
        headline,
        `Build time saved ${savedMs < 1000 ? `${savedMs} ms` : `${Number((savedMs / 1000).toFixed(1))} s`} 6 of 6 hits had a reported duration`,
      )
      const { CurrSize } = JSON.parse((await server.as('dev').get('/status')).text)
      t.match(headline, `${Number((CurrSize / MIB).toFixed(1))} MiB of 32 MiB`)
      for (const row of ['main 0% 0 5', 'pr/42 100% 5 0', 'tools 25% 1 3']) {
        t.match(await page.words('#by-namespace'), row)
      }
      t.match(await page.words('#by-protocol'), /HTTP .* 11\.1% 1 8 .* gRPC 100% 5 0/)
      t.match(await page.words('#survival'), `${evicted} evicted entries`)
      t.match(
        await page.words('#conflicts'),
        /in tools version\.h .* (ci, then nightly|nightly, then ci)/,
      )
      t.match(await page.words('#verify-failures'), /in tools version\.h .* reported by dev/)
      t.match(await page.words('#miss-reasons'), /has its result 2 schema\.txt changed 1/)

      const tabTo = (selector) =>
        eventually(`the keyboard reaches ${selector}`, async () => {
          await page.keyboard.press('Tab')
          return page.locator(`${selector}:focus`).count()
        })
      await tabTo('#protocol')
      await page.keyboard.type('gRPC')
      await page.waitForSelector('#headline :text("5 hits and 0 misses")')
      await tabTo('#lookup-chart .chart')
      await page.keyboard.press('End')
      let charted = 0
      for (let step = 0; step < 5; step++) {
        charted += Number(/Hits ?(\d+)/.exec(await page.words('#lookup-chart'))[1])
        await page.keyboard.press('ArrowLeft')
      }
      t.equal(charted, ACTIONS)
      await tabTo('#conflicts a')
      await page.keyboard.press('Enter')
      await page.waitForSelector('#entries dl')
      t.match(
        await page.words('#entries'),
        /Writer (ci|nightly) .* Complete Yes .* version\.h present 99 B/,
      )
      await page.selectOption('#protocol', '')
      await page.waitForSelector('#headline :text("6 hits")')
      t.same(await page.flaws('overview'), [])

      const background = () => page.evaluate(() => getComputedStyle(document.body).backgroundColor)
      const light = await background()
      await page.emulateMedia({ colorScheme: 'dark' })
      t.not(await background(), light)
      t.same(page.problems, [])
    })

    await t.test('says why the upstream is not in use, and what waits for it', async (t) => {
      const { edge, relay } = await startPair(t, { upstream: { write: true } })
      relay.stop()
      await edge.get('/kv/a')
      for (const path of ['/kv/a', '/kv/a//b']) await edge.put(path, 'a')
      const page = await open(t, `${edge.url}/ui/`)
      await page.waitForSelector('#upstream dl')
      t.match(
        await page.innerText('#upstream'),
        /Down.*cannot connect.*1 write, .*1 write: .*no place/s,
      )
      t.same([await page.barriers(), page.problems], [[], []])
      await page.keep('upstream')
    })

    await t.test("shows clients' text as text", async (t) => {
      const server = await startServer(t, { storage: { backend: 'memory' } })
      const markup = `<img src=x onerror=alert(1)>${'W'.repeat(150)}`
      const [prefix, action] = [`/${encodeURIComponent(markup)}`, sha256('action')]
      for (const content of ['a', 'b']) {
        const files = { [markup]: await server.upload(Buffer.from(content), prefix) }
        await server.put(`${prefix}/ac/${action}`, actionResult({ files }))
      }
      await postJson(server, `${prefix}/v1/reports`, { type: 'miss', reasons: [markup] })
      await postJson(server, `${prefix}/v1/reports`, {
        type: 'verify-failure',
        action,
        outputs: [markup],
      })
      t.same((await overviewOf(server)).namespaces, [markup])

      const page = await open(t, `${server.url}/ui/`, { viewport: { width: 360, height: 740 } })
      await page.click('#conflicts a')
      await page.waitForSelector('#entries dl')
      for (const id of [
        'namespace',
        'by-namespace',
        'conflicts',
        'verify-failures',
        'miss-reasons',
        'entries',
      ]) {
        t.match(await page.textContent(`#${id}`), markup, id)
      }
      t.notMatch(await page.textContent('#snippet'), '<img')
      await page.click('nav :text("Usage")')
      for (const id of ['by-namespace', 'largest']) await page.says(`#storage #${id}`, markup)
      t.equal(await page.locator('main img').count(), 0)
      t.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360)
      t.same(page.problems, [])
      const injected = page.evaluate(() => document.body.insertAdjacentHTML('beforeend', '<b></b>'))
      await t.rejects(injected, /TrustedHTML/, 'the policy would stop a slip too')
    })
  },
)
