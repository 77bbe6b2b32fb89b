import t from 'tap'
import { decodeZstdStream } from '../../../dist/content/zstd/decode-stream.js'
import {
  collect,
  eventually,
  inChunks,
  inLanes,
  KIB,
  MIB,
  seeded,
  sha256,
  text,
} from '../../support/data.js'
import { openRequest } from '../../support/http.js'
import { startServer } from '../../support/servers.js'

const ZSTD = { headers: { 'accept-encoding': 'gzip, zstd' } }
const unzstd = (bytes) => collect(decodeZstdStream(inChunks(bytes, MIB)))

t.test('in a crowd, uploads are cut into short frames, and nothing else changes', async (t) => {
  const server = await startServer(t)
  const hot = await server.upload(text(MIB))
  const before = (await server.get(`/cas/${hot.hash}`)).body
  const crowd = await Promise.all(
    Array.from({ length: 400 }, (_, n) =>
      openRequest(server.url, 'PUT', `/kv/${n}`, { 'content-length': 9 }),
    ),
  )
  await eventually('they are open', async () => (await server.metric('open_transfers')) === 400)
  const bytes = text(MIB + 1)
  const path = `/cas/${(await server.upload(bytes)).hash}`
  for (const socket of crowd) socket.destroy()

  const { body: frames } = await server.get(path, { headers: { 'accept-encoding': 'zstd' } })
  t.equal(frames.toString('hex').split('28b52ffd').length - 1, 17)
  for (const range of ['bytes=0-', 'bytes=70000-900000', 'bytes=70000-900000']) {
    const [start, end] = range === 'bytes=0-' ? [0] : [70_000, 900_001]
    t.ok((await server.get(path, { headers: { range } })).body.equals(bytes.subarray(start, end)))
  }
  t.ok((await server.get(`/cas/${hot.hash}`)).body.equals(before))
})

t.test('concurrent transfers never mix their bytes', async (t) => {
  const server = await startServer(t)
  let wrong = 0
  await inLanes(24, 200, async (n) => {
    const bytes = Buffer.from(seeded(n % 150, [30, 60, 128, 400][n % 4] * KIB).toString('hex'))
    const path = `/${n % 3 ? 'cas' : 'ac'}/${sha256(Buffer.concat([bytes]))}`
    await server.put(path, bytes)
    const [plain, packed] = await Promise.all([server.get(path), server.get(path, ZSTD)])
    if (!plain.body.equals(bytes) || !(await unzstd(packed.body)).equals(bytes)) wrong++
  })
  t.equal(wrong, 0)
})
