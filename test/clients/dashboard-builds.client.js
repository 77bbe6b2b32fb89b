// The pages about builds and usage, over builds that are sent as Bazel sends them.
import t from 'tap'
import { ADMIN, writer } from '../support/api.js'
import { startBrowser } from '../support/browser.js'
import {
  actionOf,
  buildOnce,
  cacheCalls,
  EVENTS,
  executionLog,
  publish,
  RECORDING,
  startRecording,
} from '../support/build-events.js'
import { needsNpmTools } from '../support/npm-tools.js'

const HOUR_MS = 60 * 60 * 1000
const MARKUP = `<img src=x onerror=alert(1)>${'W'.repeat(60)}`
const auth = {
  tokens: [...RECORDING.auth.tokens, ADMIN, writer(MARKUP.slice(0, 40), { token: 'odd' })],
}

/** It runs what misses. Without `about` it sends no events, and without `log` no execution log. */
async function build(server, id, actions, { token = 'ci', namespace, about, log } = {}) {
  const grpc = server.grpc(token)
  const calls = cacheCalls(grpc, id, namespace)
  for (const action of actions) {
    if (await calls.lookUp(action)) await calls.download(action)
    else await calls.store(action)
  }
  if (log) await calls.uploadFile(log)
  if (about) {
    const { user, branch, pattern = '//...', code = 0, atMs = Date.now() } = about
    await publish(grpc, id, [
      EVENTS.started({ user, atMs }),
      EVENTS.patterns(pattern),
      EVENTS.metadata({ BRANCH_NAME: branch, COMMIT_SHA: 'c0ffee'.repeat(6) }),
      EVENTS.finished(code, atMs + 42_000),
      ...(log ? [EVENTS.logs(calls.uriOf(log))] : []),
    ])
  }
  await buildOnce(
    server,
    id,
    (one) => one.hits + one.misses === actions.length && one.isExplained && (!log || one.log),
  )
}

const libraries = (count, more) =>
  Array.from({ length: count }, (_, n) =>
    actionOf(`//lib:part${n}`, { ranMs: 100 * (n + 1), ...more }),
  )

t.test('the pages about builds', needsNpmTools('chromium'), async (t) => {
  const open = await startBrowser(t)
  const server = await startRecording(t, { auth })
  const [generated, regenerated] = ['one', 'two'].map((content) => {
    const action = actionOf('//gen:schema', { content })
    return { ...action, key: actionOf(content).key, content }
  })
  const app = actionOf('//app:main')
  await build(server, 'before', [generated, app, ...libraries(60)], {
    about: { user: 'ci', branch: 'main', atMs: Date.now() - 30 * HOUR_MS },
    log: await executionLog(generated, 'one'),
  })
  await build(server, 'after', [regenerated, app, ...libraries(60, { env: { CC: 'clang' } })], {
    about: { user: 'ada', branch: 'feature', code: 1 },
    log: await executionLog(regenerated, 'two'),
  })
  for (let n = 1; n <= 25; n++) {
    const about = { user: 'grace', branch: 'main', atMs: Date.now() - n * HOUR_MS }
    await build(server, `quick-${n}`, [app], { about })
  }

  await t.test("a build's link survives signing in, and leads with the root causes", async (t) => {
    const page = await open(t, `${server.url}/ui/builds/after`, { token: 'dev' })
    await page.says('#root-causes', 'in.txt changed')
    t.equal(await page.words('.title'), 'build //... Failed after')
    t.equal(await page.locator('main h2').first().innerText(), 'Root causes')
    t.match(
      await page.words('#root-causes'),
      /variable CC added 60 misses .* in\.txt changed 1 miss/,
    )
    t.match(
      await page.words('#facts'),
      /Took 42 s User ada Host laptop Branch feature Commit c0ffee/,
    )
    t.match(await page.words('#figures'), '1.6% 1 hit and 61 misses')
    t.match(await page.words('#slowest'), /Ran for \/\/lib:part59 Genrule 6 s .* of the 61 misses/)
    t.match(await page.words('#transfers'), 'Only the 10 largest')
    await page.says('#targets', '//app:main')
    await page.says('#misses', 'More misses follow')
    t.equal(await page.locator('#missing').count(), 0)
    t.same(await page.flaws('build'), [])

    await page.click('#misses button:text("Next")')
    await page.says('#misses', 'the last page')
    t.equal(await page.locator('#misses tbody tr').count(), 11)
    await page.click('#root-causes a:has-text("//gen:schema")')
    await page.reload()
    await page.says('#misses tbody', 'in.txt changed')
    t.match(await page.words('#misses'), 'Only the misses of //gen:schema')
    t.equal(await page.locator('#misses tbody tr').count(), 1)
    t.same(page.problems, [])
  })

  await t.test('the list is paged, searched and filtered, by its URL too', async (t) => {
    const page = await open(t, `${server.url}/ui/builds`, { token: 'dev' })
    const rows = page.locator('#builds tbody tr')
    await page.says('#builds', 'More builds follow')
    t.equal(await rows.count(), 25)
    t.same(await page.flaws('builds'), [])
    await page.click('button:text("Next")')
    await page.says('#builds', 'the last page')
    t.equal(await rows.count(), 2)
    await page.fill('#search', 'FEAT')
    await page.says('#builds', 'Only builds that match')
    t.equal(page.url(), `${server.url}/ui/builds?search=FEAT`)
    t.match(await rows.allInnerTexts(), { length: 1, 0: /1\.6%.*Failed.*ada.*feature/s })
    await page.click('#builds tbody a')
    await page.says('#root-causes', 'in.txt changed')
    await page.goBack()
    t.equal(await page.inputValue('#search'), 'FEAT')
    await page.goto(`${server.url}/ui/builds?user=ci&range=24h`)
    await page.says('#builds', 'No build matches')
    await page.selectOption('#range', 'Any time')
    await page.says('#builds tbody', 'main')
    t.equal(await rows.count(), 1)
    t.same(page.problems, [])
  })

  await t.test('two builds stand side by side', async (t) => {
    const page = await open(t, `${server.url}/ui/builds/quick-1`, { token: 'dev' })
    await page.click('a:text("Compare with another build")')
    await page.fill('#user', 'ada')
    await page.says('#builds', 'Only builds that match')
    await page.click('#builds tbody a')
    await page.says('#side-by-side', '100%')
    t.equal(page.url(), `${server.url}/ui/compare?first=quick-1&second=after`)
    t.same(await page.locator('mark').allInnerTexts(), ['grace', 'ada', 'main', 'feature'])
    t.match(await page.words('#root-causes-1'), 'Nothing missed')
    t.match(await page.words('#root-causes-2'), 'in.txt changed')
    t.match(await page.words('#changed-targets'), '//gen:schema Genrule not looked up 1 miss')
    t.same([await page.flaws('compare'), page.problems], [[], []])
  })

  await t.test('the hit rate is charted by branch and by user', async (t) => {
    const page = await open(t, `${server.url}/ui/trends`, { token: 'dev' })
    await page.says('#by-branch .figures', 'feature')
    await page.says('#by-user .figures', 'grace')
    t.match(await page.words('#by-branch .figures'), 'main 26 28.7% 25 62 feature 1 1.6% 1 61')
    await page.locator('#by-user .chart').press('End')
    await page.says('#by-user .u-legend', /ada\s*1\.6%/)
    t.same(await page.flaws('trends'), [])
    await page.click('#by-user a:has-text("ada")')
    await page.says('#builds tbody', 'feature')
    t.same(page.problems, [])
  })

  await t.test('an admin sees who uses the cache and who fills it', async (t) => {
    const page = await open(t, `${server.url}/ui/usage`, { token: 'dev' })
    await page.says('#needs-scope', 'admin scope')
    await page.click('#needs-scope button')
    await page.signIn(ADMIN.token)
    await page.says('#credentials tbody', 'ci')
    t.match(await page.words('#credentials tbody'), /^ci .* 26 123 /)
    await page.says('#storage', 'as listed on')
    t.match(await page.words('#by-writer tbody'), /^ci .* 100%/)
    t.match(await page.words('#largest'), 'Only the 20 largest')
    await page.click('#largest a >> nth=0')
    await page.says('#entries', 'Writer')
    t.same(await page.flaws('usage'), [])
    await page.click('nav :text("Builds")')
    await page.says('#needs-scope', 'read scope')
    t.same(page.problems, [])
  })

  await t.test('a page waits for its build, and says what it lacks', async (t) => {
    const page = await open(t, `${server.url}/ui/builds/late`, { token: 'dev' })
    await page.says('#not-there', 'not here yet')
    await build(server, 'late', [actionOf('//late')])
    await page.askAgain()
    await page.says('#missing', /No build events.*--bes_backend=grpc:.*No execution log/)
    t.same(await page.flaws('lacking'), [])

    const about = { user: 'ada', branch: 'main' }
    await build(server, 'bad-log', [actionOf('//bad')], { about, log: Buffer.from('no log') })
    await page.goto(`${server.url}/ui/builds/bad-log`)
    await page.says('#missing', 'Its execution log was refused')
    t.notMatch(await page.words('#missing'), 'No build events')
    t.same(page.problems, [])
  })

  await t.test('a build says what is dropped or cut', async (t) => {
    const page = await open(t, `${server.url}/ui/builds`, { token: 'dev' })
    await page.waitForSelector('#builds tbody')
    const real = JSON.parse((await server.get('/api/v1/builds/after')).text)
    const nondeterministic = [{ target: '//stamp', mnemonic: 'Genrule' }]
    const cut = { isPartial: true, rootCauseCount: 70, nondeterministic, nondeterministicCount: 99 }
    await page.route('**/api/v1/builds/after', (route) =>
      route.fulfill({ json: { ...real, ...cut } }),
    )
    await page.goto(`${server.url}/ui/builds/after`)
    await page.says('#missing', 'Some of its traffic was dropped')
    t.match(await page.words('#root-causes'), 'are listed, of 70')
    t.match(await page.words('#nondeterministic'), '//stamp Genrule Only 1 of 99 actions')
  })

  await t.test("clients' text stays text", async (t) => {
    const about = { user: MARKUP, branch: MARKUP, pattern: MARKUP }
    const settings = { token: 'odd', namespace: MARKUP, about }
    await build(server, 'odd-1', [actionOf(MARKUP)], settings)
    await build(
      server,
      'odd-2',
      [actionOf(MARKUP, { args: [MARKUP], env: { '<img>': 'a' } })],
      settings,
    )
    const page = await open(t, `${server.url}/ui/`, {
      token: 'dev',
      viewport: { width: 360, height: 740 },
    })
    await page.waitForSelector('#headline')
    const shows = async (path, ...selectors) => {
      await page.goto(`${server.url}/ui/${path}`)
      for (const selector of selectors) await page.says(selector, '<img src=x onerror=alert(1)>')
      t.equal(await page.locator('main img').count(), 0, path)
      t.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360, path)
    }
    await shows('builds', '#builds')
    await shows('builds/odd-2', 'h1', '#facts', '#root-causes', '#misses', '#slowest', '#targets')
    await shows('compare?first=odd-1&second=odd-2', '#side-by-side', '#root-causes-2')
    await shows('trends', '#by-user .u-legend', '#by-branch .figures')
    await shows(`builds/${encodeURIComponent(MARKUP)}`, 'h1')
    await page.click('#account button')
    await page.signIn(ADMIN.token)
    await page.waitForSelector('#needs-scope')
    await shows('usage', '#credentials')
    t.same(page.problems, [])
  })

  await t.test('a server that records no builds says why', async (t) => {
    const off = await startRecording(t, { builds: { retention: '0s' } })
    const page = await open(t, `${off.url}/ui/builds/any`, { token: 'dev' })
    await page.says('#why-off', 'builds.retention')
    await page.click('nav :text("Trends")')
    await page.says('#why-off', 'builds.retention')
    t.same([await page.barriers(), page.problems], [[], []])
  })
})
