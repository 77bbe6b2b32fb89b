import fs from 'node:fs'
import t from 'tap'
import { causesBehind } from '../../dist/builds/routes/reason-causes.js'
import { thisBuild } from '../../dist/client/builds/this-build.js'
import { sharedDifferences } from '../../dist/client/keys/differences.js'
import { purge, writer } from '../support/api.js'
import { FRONTS, project } from '../support/client.js'
import { jsonOf } from '../support/marks.js'
import { IN_MEMORY, startServer } from '../support/servers.js'

t.test("aria-run's hits and misses make a build", async (t) => {
  const tokens = [
    writer('ci', { scopes: ['read', 'write', 'admin'] }),
    { name: 'dev', token: 'dev' },
  ]
  const server = await startServer(t, { storage: IN_MEMORY, auth: { tokens } })
  const ci = server.as('ci')
  const checkout = (token) =>
    project(
      { 'a.h': '#define A 1\n', 'a.c': '#include "a.h"\nint a = A;\n' },
      { ARIA_CACHE_REMOTE: `${server.url}/team`, ARIA_CACHE_AUTH_TOKEN: token },
      FRONTS['aria-run'],
    )
  async function build(where, id, { flag = '-DHIDDEN=1', ...more } = {}) {
    const env = { ARIA_CACHE_BUILD_ID: id, ...more }
    fs.rmSync(`${where.cwd}/liba.a`, { force: true })
    await where.settled()
    await where.run(`gcc -MD ${flag} -c a.c`, env)
    await where.settled()
    await where.run('ar rc liba.a a.o', env)
    await where.cli(['flush'])
    const { misses } = await jsonOf(ci, `builds/${id}/misses`)
    const causes = Object.fromEntries(misses.map(({ target, causes }) => [target, causes]))
    return { ...(await jsonOf(ci, `builds/${id}`)), causes }
  }

  const [main, dev] = [checkout('ci'), checkout('dev')]
  const job = {
    CI_JOB_ID: '5',
    CI_COMMIT_REF_NAME: 'main',
    CI_COMMIT_SHA: 'abc',
    GITLAB_USER_LOGIN: 'ann',
  }
  const first = await build(main, 'first', job)
  t.has(first, { namespace: 'team', branch: 'main', commit: 'abc', user: 'ann', hits: 0 })
  t.same(first.causes, { 'a.o': [{ kind: 'new' }], 'liba.a': [{ kind: 'new' }] })
  t.ok(first.uploadedBytes > 0 && first.slowest.length === 2)

  const shared = await build(dev, 'shared')
  t.has(shared, { user: 'dev', hits: 2, misses: 0, uploadedBytes: 0 })
  t.ok(shared.savedMs > 0 && shared.downloadedBytes > 0)

  main.write({ 'a.h': '#define A 2\n' })
  t.has((await build(main, 'edited')).rootCauses, [
    { cause: { kind: 'inputs', change: 'changed', file: 'a.h' }, misses: 2 },
  ])

  const flagged = await build(main, 'flagged', { flag: '-DHIDDEN=2', CFLAGS: 'private' })
  t.same(flagged.causes['a.o'], [
    { kind: 'arguments', change: 'changed' },
    { kind: 'environment', change: 'added', variable: 'CFLAGS' },
  ])
  t.notMatch(JSON.stringify(flagged), /HIDDEN|private/)
  t.has(await build(dev, 'same-outputs', { flag: '-DHIDDEN=3' }), { misses: 1 })

  fs.rmSync(`${dev.cacheDir}/v1/ac`, { recursive: true })
  t.has(await build(dev, 'blobs-at-hand'), { hits: 2, downloadedBytes: 0 })

  await purge(ci, { kind: 'ac' })
  t.same((await build(checkout('dev'), 'purged')).causes['a.o'], [{ kind: 'purged' }])
})

t.test('each reason of the client has a cause', async (t) => {
  const before = { version: 1, tool: {}, args: ['a', 'b'], env: { A: '1' }, inputs: { 'x y': '1' } }
  for (const [change, causes] of [
    [{}, []],
    [{ tool: { hash: '2' } }, [{ kind: 'tools', file: 'gcc' }]],
    [{ platform: 'arm' }, [{ kind: 'platform' }]],
    [{ umask: 7 }, [{ kind: 'platform', property: 'umask' }]],
    [{ args: ['a'] }, [{ kind: 'arguments', change: 'removed' }]],
    [{ args: ['b', 'a'] }, [{ kind: 'arguments', change: 'reordered' }]],
    [{ env: {} }, [{ kind: 'environment', change: 'removed', variable: 'A' }]],
    [{ inputs: { 'x y': '2' } }, [{ kind: 'inputs', file: 'x y' }]],
    [{ version: 2 }, [{ kind: 'tools' }]],
    [{ driver: '2' }, [{ kind: 'tools' }]],
    [{ style: '2' }, [{ kind: 'environment' }]],
  ]) {
    const found = causesBehind(sharedDifferences(before, { ...before, ...change }), 'gcc')
    t.has(found, causes, JSON.stringify(change))
    t.equal(found.length, causes.length)
  }
  t.same(causesBehind(sharedDifferences(undefined, before), 'gcc'), [])
})

t.test('each attempt of each job of each repository is a build of its own', async (t) => {
  const jobs = [
    'GITHUB_RUN_ID GITHUB_RUN_ATTEMPT GITHUB_JOB GITHUB_REPOSITORY RUNNER_NAME',
    'CI_JOB_ID CI_SERVER_URL',
    'BUILDKITE_JOB_ID',
    'CIRCLE_BUILD_NUM CIRCLE_BUILD_URL CIRCLE_NODE_INDEX',
    'BUILD_BUILDID SYSTEM_COLLECTIONID SYSTEM_JOBID SYSTEM_JOBATTEMPT',
    'JOB_NAME BUILD_NUMBER JENKINS_URL',
  ].flatMap((names) => {
    const env = Object.fromEntries(names.split(' ').map((name) => [name, '1']))
    return [env, ...Object.keys(env).map((name) => ({ ...env, [name]: '2' }))]
  })
  t.equal(new Set(jobs.map((env) => thisBuild(env).id)).size, jobs.length)
  t.match(thisBuild({ GITHUB_RUN_ID: '42', GITHUB_HEAD_REF: '', GITHUB_REF: 'refs/heads/a/b' }), {
    id: /^github-42-[0-9a-f]{12}$/,
    branch: /^a\/b$/,
  })
  t.match(thisBuild({ ARIA_CACHE_BUILD_ID: 'nightly #4 ü' }).id, /^nightly-4-[0-9a-f]{12}$/)
  t.equal(thisBuild({ CI: 'true', ARIA_CACHE_BUILD_ID: '' }), undefined)
})
