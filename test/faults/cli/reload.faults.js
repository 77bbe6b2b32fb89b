import fs from 'node:fs'
import { setTimeout } from 'node:timers/promises'
import t from 'tap'
import { eventually, tempDir, writeFiles } from '../../support/data.js'
import { comesToLetIn, entry, isLetIn, NOTICE_MS } from '../../support/reloading.js'
import { spawnServer } from '../../support/servers.js'

t.jobs = 3

t.test(
  'the config and the files that it comes to name are followed through mistakes',
  async (t) => {
    const cwd = writeFiles(tempDir(), { 'config.toml': entry('token = "one"') })
    const server = await spawnServer(t, { cwd })
    const comesToFail = async (cause) => {
      await eventually('it fails', () => server.metric('reload_failing'), NOTICE_MS)
      return eventually('it says why', () => server.logs().find((line) => cause.test(line.cause)))
    }
    writeFiles(cwd, { 'config.toml': entry('token_file = "token"') })
    t.has(await comesToFail(/no such file/), { level: 'error' })
    t.ok(await isLetIn(server, 'one'))
    for (const token of ['two', 'owt']) {
      writeFiles(cwd, { token })
      await comesToLetIn(server, token)
    }
    t.same([await isLetIn(server, 'two'), await server.metric('reload_failing')], [false, 0])
    fs.rmSync(`${cwd}/config.toml`)
    t.has(await comesToFail(/config\.toml: there is no such file/), { level: 'error' })
    const lines = server.logs().length
    await setTimeout(3000) // The file stays away while the server looks for it again.
    t.same([server.logs().length, await isLetIn(server, 'owt')], [lines, true])
  },
)

t.test('a reload that fails for a reason outside its files is tried again', async (t) => {
  const cwd = writeFiles(tempDir(), { 'config.toml': entry('token = "one"') })
  const server = await spawnServer(t, { cwd })
  writeFiles(cwd, { 'config.toml': `[auth]\ntokens_dir = "later"\n${entry('token = "two"')}` })
  await eventually('it fails', () => server.metric('reload_failing'), NOTICE_MS)
  fs.mkdirSync(`${cwd}/later`)
  t.ok(await comesToLetIn(server, 'two'))
  writeFiles(cwd, { 'config.toml': '' })
  await eventually('it warns', () => /every request is refused/.test(server.output()), NOTICE_MS)
})
