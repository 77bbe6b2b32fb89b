import fs from 'node:fs'
import t from 'tap'
import { Verifier } from '../../dist/cache/verifier.js'
import { piecesOf } from '../../dist/content/pieces.js'
import { blake3, MIB, sha256, text } from '../support/data.js'
import { startServer } from '../support/servers.js'
import { codec } from '../support/stores.js'

for (const backend of ['disk', 'memory']) {
  t.test(`a large blob may break a run of the other hash function, in ${backend}`, async (t) => {
    const server = await startServer(t, { storage: { backend } })
    const put = async (hash, bytes) => (await server.put(`/cas/${hash}`, bytes)).status
    for (const [usual, other] of [
      [sha256, blake3],
      [blake3, sha256],
    ]) {
      for (let n = 0; n < 5; n++) t.equal(await put(usual(`${n}`), `${n}`), 200)
      const bytes = text(MIB + 17)
      const refusal = await server.put(`/cas/${other('else')}`, bytes)
      t.equal(refusal.status, 400)
      for (const hash of [usual, other]) t.match(refusal.text, hash(bytes))
      t.equal((await server.get(`/cas/${other('else')}`)).status, 404)
      for (const hash of [usual, other]) {
        t.equal(await put(hash(bytes), bytes), 200)
        t.ok((await server.get(`/cas/${hash(bytes)}`)).body.equals(bytes))
      }
    }
    if (backend === 'disk') t.same(fs.readdirSync(`${server.dir}/incoming`), [])
  })
}

t.test('frames are read back only after a wrong guess, and must then match', async (t) => {
  const verifier = new Verifier(['blake3', 'sha256'])
  const bytes = text(MIB)
  const readBacks = async (hash, stored = bytes) => {
    const { frames, onReadBack } = verifier.verifiedFrames(await piecesOf(bytes), hash, codec)
    let count = 0
    onReadBack(async function* () {
      count++
      yield* await codec.encode(await piecesOf(stored))
    })
    for await (const _ of frames);
    return count
  }
  for (let n = 0; n < 5; n++) t.equal(await readBacks(sha256(bytes)), 0)
  await t.rejects(readBacks(blake3(bytes), bytes.subarray(1)), { code: 'digest-mismatch' })
  t.equal(await readBacks(blake3(bytes)), 1)
  for (const hash of [sha256, blake3, sha256]) t.equal(await readBacks(hash(bytes)), 0, 'mixed')
})
