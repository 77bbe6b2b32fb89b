import t from 'tap'
import { MIB, text } from '../../support/data.js'
import { runCli, spawnServer } from '../../support/servers.js'

t.test('a second server is refused until the first is killed, which loses nothing', async (t) => {
  const first = await spawnServer(t)
  const second = await runCli(['serve', '--listen', '127.0.0.1:0', '--dir', first.dir])
  t.match(second, { code: 2, stderr: /in use by another aria-cache process/ })
  const blobs = [text(100), text(MIB)]
  const digests = await Promise.all(blobs.map((bytes) => first.upload(bytes)))
  await first.stop('SIGKILL')
  const third = await spawnServer(t, { dir: first.dir })
  for (const [n, { hash }] of digests.entries())
    t.ok((await third.get(`/cas/${hash}`)).body.equals(blobs[n]))
})
