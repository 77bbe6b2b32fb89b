// Damage at random places. test/faults/disk/damage.faults.js has the cases that are picked by hand.
import fs from 'node:fs'
import t from 'tap'
import { chance } from '../support/chance.js'
import {
  blake3,
  eventually,
  filesIn,
  flipBit,
  IS_SOAK,
  inLanes,
  KIB,
  seeded,
  tempDir,
} from '../support/data.js'
import { spawnServer, startServer } from '../support/servers.js'

const ROUNDS = IS_SOAK ? 150 : 6
const below = chance('bit rot')
const BLOBS = Array.from({ length: 300 }, (_, n) => seeded(n, n < 4 ? 600 * KIB : 100 + 10 * n))
const pathOf = (bytes) => `/cas/${blake3(bytes)}`

const original = await startServer(t)
await inLanes(8, BLOBS.length, (n) => original.put(pathOf(BLOBS[n]), BLOBS[n]))
await original.close()

/** Each does its damage, and returns the most entries that it can have hit. */
const DAMAGE = {
  records(dir) {
    const files = [...filesIn(`${dir}/segments`), ...filesIn(`${dir}/blobs`)]
    for (let flips = 0; flips < 4; flips++) {
      const file = files[below(files.length)]
      flipBit(file, below(fs.statSync(file).size))
    }
    return 4
  },
  index(dir) {
    const file = `${dir}/index/data.mdb`
    // The heads of pages say where all else is.
    for (let flips = below(4); flips < 4; flips++) {
      flipBit(
        file,
        4 * KIB * below(fs.statSync(file).size / (4 * KIB)) +
          below([24, 128, 24, 4 * KIB][flips % 4]),
      )
    }
    return 0
  },
  'records, and no index': (dir) => {
    fs.rmSync(`${dir}/index`, { recursive: true })
    return DAMAGE.records(dir)
  },
}

for (let round = 0; round < ROUNDS; round++) {
  const [name, damage] = Object.entries(DAMAGE)[round % 3]
  t.test(`round ${round}: flipped bits in the ${name}`, async (t) => {
    const dir = tempDir()
    fs.cpSync(original.dir, dir, { recursive: true })
    const mayBeLost = damage(dir)
    const server = await spawnServer(t, { dir })
    const found = { lost: 0, wrong: 0 }
    await inLanes(4, BLOBS.length, async (n) => {
      // A cut connection or a rebuild of the index comes before the final answer.
      const { status, body } = await eventually('it answers', async () => {
        const answer = await server.get(pathOf(BLOBS[n])).catch(() => undefined)
        return answer?.status !== 503 && answer
      })
      if (status === 404) found.lost++
      else if (!body.equals(BLOBS[n])) found.wrong++
    })
    t.equal(found.wrong, 0)
    t.ok(found.lost <= mayBeLost, `${found.lost} entries are lost`)
    const put = async (bytes) => (await server.put(pathOf(bytes), bytes)).status === 200
    for (const n of [1, 2, 3])
      await eventually('it stores', () => put(seeded(`new ${n}`, 10 ** (2 * n))))
    t.equal(await server.stop(), 0)
    fs.rmSync(dir, { recursive: true })
  })
}
