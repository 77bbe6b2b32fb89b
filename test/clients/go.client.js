import fs from 'node:fs'
import t from 'tap'
import { GOCACHEPROG, goProject, NEEDS_GO } from '../support/go.js'
import { runCli, spawnServer } from '../support/servers.js'
import { READ_TOKEN, TOKEN_ENV, WRITE_TOKEN } from '../support/tools.js'

t.test(
  'with Go, a second machine compiles nothing, and its tests are cached',
  NEEDS_GO,
  async (t) => {
    const server = await spawnServer(t, { env: TOKEN_ENV })
    const machine = (token) =>
      goProject(['fmt'], {
        GOCACHEPROG,
        ARIA_CACHE_REMOTE: `${server.url}/go`,
        ARIA_CACHE_AUTH_TOKEN: token,
      })
    const compiles = ({ stderr }) => stderr.match(/\/compile /g)?.length ?? 0
    const [ci, dev] = [machine(WRITE_TOKEN), machine(READ_TOKEN)]
    t.ok(compiles(await ci.go('build -x')) > 20)
    t.notMatch((await ci.go('test -vet=off .')).stdout, /cached/)
    t.equal((await runCli(['flush'], { env: ci.env })).stderr, '')

    t.equal(compiles(await dev.go('build -x')), 0)
    t.same(fs.readFileSync(`${dev.cwd}/app`), fs.readFileSync(`${ci.cwd}/app`))
    t.match((await dev.go('test -vet=off .')).stdout, /\(cached\)/)
    t.ok(
      fs.existsSync((await dev.go('list -export -f {{.Export}} fmt')).stdout.trim()),
      'tools can read it later',
    )

    await server.stop()
    fs.appendFileSync(`${dev.cwd}/main.go`, 'var changed = 1\n')
    t.equal(compiles(await dev.go('build -x')), 1)
  },
)

t.test('a local cache that cannot be written is named, once', NEEDS_GO, async (t) => {
  const { cwd, go } = goProject(['fmt'], { GOCACHEPROG })
  // Below a file, since root may write to any folder.
  const { message } = await go('build', { ARIA_CACHE_LOCAL: `${cwd}/go.mod/cache` }).catch((e) => e)
  const lines = message.split('\n').filter((line) => line.includes('ARIA_CACHE_LOCAL'))
  t.equal(lines.length, 1, message)
  t.match(lines[0], /cannot write to the local cache in .*go\.mod\/cache \(ENOTDIR/)
})
