// Runs what docker/compose.yaml configures as plain processes, with a loopback address for each.
import fs from 'node:fs'
import pg from 'pg'
import t from 'tap'
import { eventually, KIB, tempDir, text, writeFiles } from '../support/data.js'
import { clientOf } from '../support/http.js'
import { importTool, needsNpmTools } from '../support/npm-tools.js'
import { needsPostgres, startPostgres } from '../support/postgres.js'
import { startS3 } from '../support/s3.js'
import { CLI, launch, ROOT, run, succeed, whenListening } from '../support/servers.js'
import { READ_TOKEN, TOKEN_ENV, TOOL_PATH, WRITE_TOKEN } from '../support/tools.js'

const HOSTS = { balancer: '127.0.0.2', 'cache-1': '127.0.0.3', 'cache-2': '127.0.0.4' }
const CONFIG = ['--file', `${ROOT}docker/compose.yaml`, 'config']

async function readServices() {
  const { stdout } = await succeed('docker-compose', CONFIG, { env: TOKEN_ENV })
  return (await importTool('yaml')).parse(stdout).services
}

/** A service's files from this repository, by their path in the container. */
function mountsOf({ volumes = [] }) {
  const binds = volumes.map((volume) => volume.split(':')).filter(([from]) => from.startsWith('/'))
  return Object.fromEntries(binds.map(([from, to]) => [to, from]))
}

t.test(
  'the compose file is valid, and needs a token',
  needsNpmTools('docker-compose'),
  async (t) => {
    for (const service of Object.values(await readServices())) {
      for (const file of Object.values(mountsOf(service)))
        t.ok(fs.existsSync(file), file.slice(ROOT.length))
      for (const port of service.ports ?? []) t.match(port, /^127\.0\.0\.1:/)
    }
    t.match(await run('docker-compose', CONFIG), { code: 1, stderr: /ARIA_CACHE_RW_TOKENS/ })
  },
)

t.test('Prometheus takes its config', needsNpmTools('docker-compose', 'promtool'), async (t) => {
  const root = tempDir()
  const { prometheus } = await readServices()
  for (const [to, from] of Object.entries(mountsOf(prometheus))) fs.cpSync(from, root + to)
  const config = `${root}/etc/prometheus/prometheus.yml`
  t.match(await run('promtool', ['check', 'config', config]), {
    code: 0,
    output: /\d+ rules found/,
  })
})

t.test(
  'the replicas are one cache behind the balancer, also while one stops',
  { skip: needsNpmTools('docker-compose', 'haproxy').skip || needsPostgres.skip },
  async (t) => {
    const services = await readServices()
    const s3 = await startS3(t)
    const postgres = await startPostgres(t)
    const { POSTGRES_USER: user, POSTGRES_PASSWORD: password } = services.postgres.environment
    await postgres.addUser(user, password)
    const address = `@127.0.0.1:${postgres.port}/`
    const envOf = (name) => ({
      ...services[name].environment,
      ...s3.env,
      ARIA_CACHE_STORAGE_S3_ENDPOINT: s3.settings.endpoint,
      ARIA_CACHE_DATABASE_URL: services[name].environment.ARIA_CACHE_DATABASE_URL.replace(
        '@postgres/',
        address,
      ),
    })

    t.ok(services.s3.command.includes('-master.telemetry=false'))
    const script = mountsOf(services['create-bucket'])[services['create-bucket'].entrypoint[1]]
    for (const stack of ['a new stack', 'a restarted stack']) {
      const { code, output } = await run(process.execPath, [script], {
        env: envOf('create-bucket'),
      })
      t.equal(code, 0, `the bucket is ready for ${stack}`, { output })
    }

    const replicas = await Promise.all(
      ['cache-1', 'cache-2'].map((name) => {
        const args = [CLI, 'serve', '--listen', `${HOSTS[name]}:8080`, '--dir', tempDir()]
        return whenListening(t, launch(process.execPath, args, { env: envOf(name) }))
      }),
    )
    const config = fs
      .readFileSync(Object.values(mountsOf(services.balancer))[0], 'utf8')
      .replace('bind :', `bind ${HOSTS.balancer}:`)
      .replace(/cache-\d/g, (name) => HOSTS[name])
    const cwd = writeFiles(tempDir(), { 'haproxy.cfg': config })
    const haproxy = launch('haproxy', ['-db', '-f', 'haproxy.cfg'], {
      cwd,
      env: { PATH: TOOL_PATH },
    })
    t.teardown(() => haproxy.child.kill('SIGKILL'))
    const balancer = clientOf(`http://${HOSTS.balancer}:8080`)
    await eventually('HAProxy listens', () => {
      if (haproxy.child.exitCode !== null) throw new Error(haproxy.stderr)
      return balancer.get('/readyz').catch(() => false)
    })

    async function roundTrip() {
      const bytes = text(64 * KIB)
      const { hash } = await balancer.as(WRITE_TOKEN).upload(bytes)
      return (await balancer.as(READ_TOKEN).get(`/cas/${hash}`)).body.equals(bytes)
    }
    t.ok(await roundTrip())
    for (const replica of replicas) t.equal(await replica.metric('requests_total'), 1)

    const admin = new pg.Client(`postgres://admin${address}${user}`)
    await admin.connect()
    await eventually('the replicas have made their tables', () =>
      admin.query('select from builds').catch(() => false),
    )
    await admin.end()
    for (const replica of replicas) t.equal(await replica.metric('database_up'), 1)

    const exited = replicas[0].stop()
    let failures = 0
    await eventually('the replica has drained', async () => {
      if (!(await roundTrip())) failures++
      return replicas[0].child.exitCode !== null
    })
    t.equal(await exited, 0)
    t.equal(failures, 0)
    t.match(haproxy.stdout, /replicas\/one is DOWN.*503/, 'HAProxy left it before it had gone')
    t.ok(await roundTrip())
  },
)
