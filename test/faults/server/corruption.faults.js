import t from 'tap'
import { filesIn, flipBit, KIB, MIB, text } from '../../support/data.js'
import { startServer } from '../../support/servers.js'

t.test('corruption never passes for a hit', async (t) => {
  const server = await startServer(t, { storage: { hot_cache_size: 0 } })
  const newest = (folder) => filesIn(`${server.dir}/${folder}`).at(-1)
  let corrupted = 0
  for (const headers of [{}, { 'accept-encoding': 'zstd' }, { range: 'bytes=1-' }]) {
    for (const [size, folder, position, outcome] of [
      [1000, 'segments', -5, 404],
      [200 * KIB, 'segments', -5, 404],
      [3 * MIB, 'blobs', 500, 404],
      [3 * MIB, 'blobs', -5, 'cut'],
    ]) {
      const path = `/cas/${(await server.upload(text(size))).hash}`
      flipBit(newest(folder), position)
      t.equal(
        await server.get(path, { headers }).then(
          ({ status }) => status,
          () => 'cut',
        ),
        outcome,
      )
      t.equal((await server.head(path)).status, 404)
      t.equal(await server.metric('corrupt_entries_total'), ++corrupted)
    }
  }

  const bytes = text(MIB)
  const { hash } = await server.upload(bytes)
  flipBit(newest('blobs'), -5)
  await server.upload(bytes)
  t.ok((await server.get(`/cas/${hash}`)).body.equals(bytes), 'uploading a blob again mends it')
})
