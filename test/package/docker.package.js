import fs from 'node:fs'
import t from 'tap'
import { makeCertificate } from '../support/certificate.js'
import { blake3, MIB, tempDir, text, writeFiles } from '../support/data.js'
import { recordsBuildsIn } from '../support/installed-records.js'
import { importTool, needsNpmTools } from '../support/npm-tools.js'
import { buildImage, DOCKERFILE } from '../support/podman.js'
import { ROOT } from '../support/servers.js'
import { TOKEN_ENV, WRITE_TOKEN } from '../support/tools.js'

const PODMAN = needsNpmTools('curl', 'nsenter', 'podman')
if (process.getuid() !== 0 && !process.env.CI) PODMAN.skip ||= 'needs root, to enter a container'

t.test('the Dockerfile passes its linter', needsNpmTools(), async (t) => {
  const { validate } = await importTool('dockerfile-utils')
  t.same(validate(fs.readFileSync(DOCKERFILE, 'utf8')), [])
})

t.test('the image', PODMAN, async (t) => {
  const start = await buildImage(t)

  await t.test('refuses to start without tokens', async (t) => {
    const container = start(t)
    t.equal(await container.exited, 2)
    t.match(container.stderr, /ARIA_CACHE_RW_TOKENS/)
  })

  await t.test('has only what production needs, and can load each driver', async (t) => {
    const container = start(t, { env: TOKEN_ENV })
    await container.logged('listening')
    const { dependencies, devDependencies } = JSON.parse(fs.readFileSync(`${ROOT}package.json`))
    const found = async (...names) =>
      (await container.exec('ls', '-d', ...names.map((name) => `node_modules/${name}`))).stdout
    t.equal(
      (await found(...Object.keys(dependencies))).split('\n').length - 1,
      Object.keys(dependencies).length,
    )
    t.equal(
      await found(...Object.keys(devDependencies)),
      'node_modules/@types/node\n',
      'protobufjs wants that',
    )
    t.equal((await container.exec('ls')).stdout, 'dist\ndocker\nnode_modules\npackage.json\n')
    const drivers = ['s3', 'azure', 'gcs'].map(
      (name) => `./dist/store/bucket/${name}/${name}-driver.js`,
    )
    const program = [...drivers, '@azure/identity'].map((name) => `import '${name}'`).join('\n')
    t.has(await container.exec('node', '--input-type=module', '--eval', program), {
      code: 0,
      output: '',
    })
  })

  await t.test('runs unprivileged, and keeps its volume', async (t) => {
    const bytes = text(3 * MIB)
    const dir = writeFiles(tempDir(), { sent: bytes })
    const url = `http://127.0.0.1:8080/cas/${blake3(bytes)}`
    const curl = ['curl', '-fsS', '--oauth2-bearer', WRITE_TOKEN, url]
    const settings = { env: TOKEN_ENV, volumes: ['kept:/data'] }

    const first = start(t, settings)
    await first.logged('listening')
    t.match((await first.exec('node', '--version')).stdout, /^v24\./)
    const { stdout: status } = await first.exec('cat', '/proc/1/cmdline', '/proc/1/status')
    t.match(status, /main\.js\0serve/, 'it is process 1')
    t.match(status, /^Uid:\t1000\t1000/m)
    t.match((await first.exec('touch', '/app/new')).stderr, /Read-only file system/)
    t.has(await first.checkHealth(), { code: 0 })
    t.has(await first.onNetwork(...curl, '-T', `${dir}/sent`), { code: 0 })
    t.has(await first.exec('node', ...(await recordsBuildsIn('/app', '/data'))), {
      output: 'read\n',
    })
    await first.signal('SIGHUP')
    await first.logged('reloaded tokens')
    await first.signal('SIGTERM')
    t.equal(await first.exited, 0)

    const second = start(t, settings)
    await second.logged('listening')
    t.has(await second.onNetwork(...curl, '-o', `${dir}/received`), { code: 0 })
    t.ok(fs.readFileSync(`${dir}/received`).equals(bytes))

    await second.signal('SIGSTOP')
    t.match(await second.checkHealth(), { code: 1, output: /unhealthy/ })
  })

  await t.test('has a health check that follows the config file and variables', async (t) => {
    const { dir } = await makeCertificate()
    writeFiles(dir, {
      'config.toml': '[server.tls]\ncert_file = "cert.pem"\nkey_file = "key.pem"\n',
    })
    fs.chmodSync(dir, 0o755)
    const env = { ...TOKEN_ENV, ARIA_CACHE_SERVER_LISTEN: '0.0.0.0:8443' }
    const container = start(t, { env, volumes: [`${dir}:/etc/aria-cache:ro`] })
    await container.logged('listening on https')
    t.has(await container.checkHealth(), { code: 0 })
  })
})
