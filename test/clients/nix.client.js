import fs from 'node:fs'
import t from 'tap'
import { tempDir, text, writeFiles } from '../support/data.js'
import { machine } from '../support/nix.js'
import { spawnServer } from '../support/servers.js'
import { needs, READ_TOKEN, TOKEN_ENV, WRITE_TOKEN } from '../support/tools.js'
import { startRelay } from '../support/upstream.js'

t.test('Nix pushes and substitutes, and a push repairs a lost archive', needs('nix'), async (t) => {
  const server = await spawnServer(t, { env: TOKEN_ENV })
  const url = `${server.url}/kv/nix`
  t.match(
    await machine(READ_TOKEN).nix('nix', 'store', 'ping', '--store', url),
    { code: 0 },
    'while it is empty',
  )

  const { store, nix } = machine(WRITE_TOKEN)
  const content = text(600_000)
  const path = (
    await nix('nix-store', '--add', `${writeFiles(tempDir(), { data: content })}/data`)
  ).stdout.trim()
  const push = () =>
    machine(WRITE_TOKEN, store).nix('nix', 'copy', '--to', `${url}?compression=zstd`, path)
  const pull = async () => {
    const dev = machine(READ_TOKEN)
    const { code, stderr } = await dev.nix(
      'nix-store',
      '--realise',
      path,
      '--option',
      'substituters',
      url,
    )
    return code === 0 ? fs.readFileSync(dev.store + path) : stderr
  }
  t.match(await push(), { code: 0 })
  t.same(await pull(), content)

  const writer = server.as(WRITE_TOKEN)
  const narinfo = await writer.get(`/kv/nix/${path.split('/')[3].split('-')[0]}.narinfo`)
  t.equal((await writer.delete(`/kv/nix/${/^URL: (.*)/m.exec(narinfo.text)[1]}`)).status, 200)
  t.match(await pull(), /^don't know how to build these paths/, 'a plain miss')
  t.match(await push(), { code: 0 })
  t.same(await pull(), content)
})

t.test('Nix resumes an archive that is cut', needs('nix'), async (t) => {
  const relay = await startRelay(t, (await spawnServer(t, { env: TOKEN_ENV })).url)
  const url = `${relay.url}/kv/nix`
  const [ci, dev] = [machine(WRITE_TOKEN), machine(READ_TOKEN)]
  const content = text(2_000_000)
  const added = await ci.nix(
    'nix-store',
    '--add',
    `${writeFiles(tempDir(), { data: content })}/data`,
  )
  const path = added.stdout.trim()
  t.match(await ci.nix('nix', 'copy', '--to', `${url}?compression=zstd`, path), { code: 0 })

  relay.intercept = async ({ url, pass }, response) => {
    if (!url.includes('/nar/')) return false
    relay.intercept = undefined
    const { status, headers, body } = await pass()
    response.writeHead(status, headers).write(body.subarray(0, 500_000))
    return response.socket.end()
  }
  t.match(await dev.nix('nix-store', '--realise', path, '--option', 'substituters', url), {
    code: 0,
    stderr: /retrying from offset 500000/,
  })
  t.ok(fs.readFileSync(dev.store + path).equals(content))
})
