// The Dockerfile's steps install from the npm registry, so this is not part of `npm test`.
import fs from 'node:fs'
import t from 'tap'
import { makeCertificate } from '../support/certificate.js'
import { blake3, MIB, tempDir, text, writeFiles } from '../support/data.js'
import { buildImage, DOCKERFILE, runImage } from '../support/image.js'
import { recordsBuildsIn } from '../support/installed-records.js'
import { importTool, needsNpmTools } from '../support/npm-tools.js'
import { ROOT } from '../support/servers.js'
import { TOKEN_ENV, WRITE_TOKEN } from '../support/tools.js'

const replayable = needsNpmTools('chroot', 'curl', 'ip', 'nsenter', 'setpriv', 'unshare')
if (process.getuid() !== 0 && !process.env.CI) replayable.skip ||= 'needs root, to mount'

t.test('the Dockerfile passes its linter', needsNpmTools(), async (t) => {
  const { validate } = await importTool('dockerfile-utils')
  t.same(validate(fs.readFileSync(DOCKERFILE, 'utf8')), [])
})

t.test("the Dockerfile's steps, replayed", replayable, async (t) => {
  const image = await buildImage()

  await t.test('leave only what production needs', async (t) => {
    const { dependencies, devDependencies } = JSON.parse(fs.readFileSync(`${ROOT}package.json`))
    const isThere = (name) => fs.existsSync(`${image.root}/app/node_modules/${name}`)
    t.ok(Object.keys(dependencies).every(isThere))
    // protobufjs depends on Node's types.
    const forDevelopment = Object.keys(devDependencies).filter((name) => name !== '@types/node')
    t.same(forDevelopment.filter(isThere), [])
    t.same(fs.readdirSync(`${image.root}/app`), ['dist', 'docker', 'node_modules', 'package.json'])
  })

  await t.test('give a server that refuses to start without tokens', async (t) => {
    const container = runImage(t, image)
    t.equal(await container.exited, 2)
    t.match(container.stderr, /ARIA_CACHE_RW_TOKENS/)
  })

  await t.test('give a server that runs unprivileged, and keeps its volume', async (t) => {
    const bytes = text(3 * MIB)
    const dir = writeFiles(tempDir(), { sent: bytes })
    const url = `http://127.0.0.1:${image.expose}/cas/${blake3(bytes)}`
    const curl = ['curl', '-fsS', '--oauth2-bearer', WRITE_TOKEN, url]

    const first = runImage(t, image, { env: TOKEN_ENV })
    await first.logged('listening')
    t.match((await first.exec('node', '--version')).stdout, /^v24\./)
    const { stdout: status } = await first.exec('cat', '/proc/1/cmdline', '/proc/1/status')
    t.match(status, /main\.js\0serve/, 'it is process 1')
    t.match(status, /^Uid:\t1000\t1000/m)
    t.match((await first.exec('touch', '/app/new')).stderr, /Read-only file system/)
    t.has(await first.exec(...image.healthcheck), { code: 0, output: '' })
    t.has(await first.onNetwork(...curl, '-T', `${dir}/sent`), { code: 0 })
    t.has(await first.exec('node', ...(await recordsBuildsIn('/app', '/data'))), {
      output: 'read\n',
    })
    first.signal('SIGHUP')
    await first.logged('reloaded tokens')
    first.signal('SIGTERM')
    t.equal(await first.exited, 0)

    const second = runImage(t, image, { env: TOKEN_ENV })
    await second.logged('listening')
    t.has(await second.onNetwork(...curl, '-o', `${dir}/received`), { code: 0 })
    t.ok(fs.readFileSync(`${dir}/received`).equals(bytes))

    second.signal('SIGSTOP')
    t.match(await second.exec(...image.healthcheck), { code: 1, stderr: /unhealthy/ })
  })

  await t.test('give a health check that follows the config file and variables', async (t) => {
    await makeCertificate('localhost', `${image.root}/etc/aria-cache`)
    writeFiles(`${image.root}/etc/aria-cache`, {
      'config.toml': '[server.tls]\ncert_file = "cert.pem"\nkey_file = "key.pem"\n',
    })
    const env = { ...TOKEN_ENV, ARIA_CACHE_SERVER_LISTEN: '0.0.0.0:8443' }
    const container = runImage(t, image, { env })
    await container.logged('listening on https')
    t.has(await container.exec(...image.healthcheck), { code: 0, output: '' })
  })
})
