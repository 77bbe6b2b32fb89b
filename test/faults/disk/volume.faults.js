import fs from 'node:fs'
import t from 'tap'
import { blake3, eventually, IS_SOAK, inLanes, KIB, MIB, seeded } from '../../support/data.js'
import { needs } from '../../support/tools.js'
import { smallVolume, VOLUME_TOOLS } from '../../support/volume.js'

const options = needs(...VOLUME_TOOLS)
const SIZES = [200, 5 * KIB, 100 * KIB, MIB]
let nextId = 0

/** Uploads a new blob of each size, and resolves to each with its answer. */
function writeEach(server) {
  const write = async (bytes) => ({ bytes, ...(await server.put(`/cas/${blake3(bytes)}`, bytes)) })
  return Promise.all(SIZES.map((size) => write(seeded(nextId++, size))))
}

async function statusesOf(server, written) {
  const read = async ({ bytes }) => {
    const path = `/cas/${blake3(bytes)}`
    const [{ status, body }, head] = [await server.get(path), await server.head(path)]
    // Eviction may come between the two.
    const isRight = status === 200 ? body.equals(bytes) : head.status === status
    return isRight ? head.status : 'wrong'
  }
  return [...new Set(await Promise.all(written.map(read)))]
}

/** Eviction may take any of them, but no read may fail or be wrong. */
async function hitOrMiss(server, written) {
  return (await statusesOf(server, written)).every((status) => status === 200 || status === 404)
}

async function recovers(t, server) {
  // An eviction that began while the volume was full may still take the first.
  const statuses = await eventually('writes are kept again', async () => {
    const answers = await writeEach(server)
    const read =
      answers.every(({ status }) => status === 200) && (await statusesOf(server, answers))
    return read && (!read.includes(404) || read.includes('wrong')) && read
  })
  t.same(statuses, [200])
}

const fill = (volume) => volume.shell('cat /dev/zero >>"$0/filler" 2>/dev/null; true')

t.test(
  'a volume that is smaller than max_size is evicted from, and refuses nothing',
  options,
  async (t) => {
    const server = await (await smallVolume(t, '32m')).serve()
    const statuses = new Set()
    await inLanes(2, 70, async () => {
      for (const { status } of await writeEach(server)) statuses.add(status)
    })
    t.same([...statuses], [200])
    const tooLarge = seeded(nextId++, 40 * MIB)
    t.equal((await server.put(`/cas/${blake3(tooLarge)}`, tooLarge)).status, 507)
    t.ok((await server.metric('stored_bytes')) > 16 * MIB, 'one that cannot fit does not empty it')
    t.ok((await server.metric('evictions_total')) > 0)
  },
)

t.test(
  'a volume that others fill refuses writes, serves reads and recovers',
  options,
  async (t) => {
    const volume = await smallVolume(t, '32m')
    let server = await volume.serve()
    for (let round = 0; round < (IS_SOAK ? 20 : 2); round++) {
      const written = await writeEach(server)
      await fill(volume)
      t.same(await statusesOf(server, written), [200])
      const large = seeded(nextId++, 30 * MIB)
      t.match(await server.put(`/cas/${blake3(large)}`, large), {
        status: 507,
        text: /volume is full/,
      })
      t.ok(await hitOrMiss(server, written))

      // Whatever room eviction makes is taken away again.
      for (let tries = 0; tries < 5; tries++) {
        await fill(volume)
        const answers = await writeEach(server)
        const refusals = answers.filter(({ status }) => status !== 200)
        t.same(
          refusals
            .filter(({ status, text }) => status !== 507 || !/volume is full/.test(text))
            .map(({ text }) => text),
          [],
        )
        t.ok(await hitOrMiss(server, answers))
      }
      if (round % 2 === 1) {
        await server.stop('SIGKILL')
        await fill(volume)
        server = await volume.serve()
        t.ok(await hitOrMiss(server, written))
      }
      fs.rmSync(`${volume.path}/filler`)
      await recovers(t, server)
      t.equal(await server.metric('worker_restarts_total'), 0)
    }
  },
)

t.test('a server starts on a read-only volume, and writes once it can', options, async (t) => {
  const volume = await smallVolume(t, '64m')
  const first = await volume.serve()
  const written = await writeEach(first)
  await first.put('/kv/changed', 'old')
  // The index has these, and will not have the next.
  const index = `${volume.path}/cache/index/data.mdb`
  await eventually('the index is committed', () => fs.readFileSync(index).includes('changed'))
  await first.put('/kv/changed', 'new')
  await first.stop('SIGKILL')
  await volume.shell('mount -o remount,ro "$0"')

  const server = await volume.serve()
  t.same(await statusesOf(server, written), [200])
  t.not((await server.get('/kv/changed')).text, 'old')
  for (const answer of [...(await writeEach(server)), await server.delete('/kv/changed')]) {
    t.match(answer, { status: 503, text: /read-only/, headers: { 'retry-after': '1' } })
  }
  await volume.shell('mount -o remount,rw "$0"')
  const statuses = new Set()
  let hasRecovered = false
  const read = async () => {
    while (!hasRecovered)
      for (const status of await statusesOf(server, written)) statuses.add(status)
  }
  await Promise.all([
    read(),
    recovers(t, server).finally(() => {
      hasRecovered = true
    }),
  ])
  t.same([...statuses], [200], 'no read fails during the change')
  t.equal((await server.get('/kv/changed')).text, 'new')
})

t.test('a volume that turns read-only under a server does the same', options, async (t) => {
  const volume = await smallVolume(t, '64m')
  const server = await volume.serve()
  const written = await writeEach(server)
  // Linux remounts nothing that has files open for writing, so a read-only view is put over it.
  await volume.shell('mount --bind -o ro "$0" "$0"')
  t.match((await writeEach(server)).at(-1), { status: 503, text: /read-only/ })
  t.same(await statusesOf(server, written), [200])
  await volume.shell('umount -l "$0"')
  await recovers(t, server)
})
