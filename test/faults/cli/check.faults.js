import fs from 'node:fs'
import t from 'tap'
import { blake3, filesIn, flipBit, MIB, tempDir, text } from '../../support/data.js'
import { runCli } from '../../support/servers.js'
import { openDisk } from '../../support/stores.js'

const blobKey = (bytes) => ({ kind: 'cas', namespace: 'team', name: blake3(bytes) })

async function filledStore(t) {
  const store = await openDisk(t)
  const blobs = [text(100), text(200), text(MIB), text(MIB)]
  for (const bytes of blobs) await store.put(blobKey(bytes), bytes)
  return { store, blobs, check: (...flags) => runCli(['check', '--dir', store.dir, ...flags]) }
}

t.test('check finds each kind of damage, and removes it only with --repair', async (t) => {
  const { store, blobs, check } = await filledStore(t)
  t.match(await check(), { code: 2, stderr: /in use/ })
  await store.put(blobKey('what the key says'), Buffer.from('something else'))
  await store.close()
  flipBit(filesIn(`${store.dir}/segments`)[0], 150)
  flipBit(filesIn(`${store.dir}/blobs`)[0], -9)

  const first = await check()
  t.match(first, { code: 1, stdout: /Intact entries: 2\. Problems found: 3\./, stderr: /^$/ })
  t.match(first.stdout, `team/cas/${blake3(blobs[2])}: a frame fails its checksum`)
  t.match(first.stdout, 'does not match its hash')
  t.equal((await check()).stdout, first.stdout)
  t.match(await check('--repair'), { code: 0, stdout: /Problems repaired: 3/ })
  t.match(await check(), { code: 0, stdout: /Intact entries: 2\. Problems found: 0/ })
})

t.test('check rebuilds a damaged index', async (t) => {
  const { store, check } = await filledStore(t)
  await store.close()
  fs.writeFileSync(`${store.dir}/index/data.mdb`, text(20_000))
  t.match(await check(), { code: 1, stdout: /the index is missing or damaged/ })
  t.match(await check('--repair'), { code: 0, stdout: /Intact entries: 4/ })
  t.match(await check('--rebuild-index'), { code: 0, stdout: /Intact entries: 4/ })
})

t.test('check leaves a folder without a store alone', async (t) => {
  const dir = tempDir()
  t.match(await runCli(['check', '--dir', dir]), { code: 2, stderr: /holds no store/ })
  t.same(fs.readdirSync(dir), [])
})
