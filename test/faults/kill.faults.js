// The process dies, not the machine, so this shows the order of our steps and not that they are
// synced.
import fs from 'node:fs'
import { setTimeout } from 'node:timers/promises'
import t from 'tap'
import { chance } from '../support/chance.js'
import { blake3, diskUsage, IS_SOAK, inLanes, KIB, MIB, seeded, tempDir } from '../support/data.js'
import { runCli, spawnServer } from '../support/servers.js'

const ROUNDS = IS_SOAK ? 200 : 10
const MAX_BYTES = 16 * MIB
/**
 * Two rounds and their checks use well under half the cache, so eviction cannot take their entries.
 */
const ROUND_BYTES = 2 * MIB
const SIZES = [100, 900, 3 * KIB, 3 * KIB, 20 * KIB, 50 * KIB, 50 * KIB, 300 * KIB]
const LANES = 8

const below = chance('kill')
let nextId = 0

/** `versions` are what it may hold, where undefined is absence. Two mean an unanswered change. */
const newEntry = (path) => ({ path, versions: [undefined] })
const contentOf = ({ id, size }) => seeded(id, size)
const newVersion = (size = SIZES[below(SIZES.length)]) => ({ id: nextId++, size })

/** Stores a version, or without one deletes. Resolves to whether that was acknowledged. */
async function change(server, entry, version) {
  entry.versions.push(version)
  const sent = version ? server.put(entry.path, contentOf(version)) : server.delete(entry.path)
  const answer = await sent.catch(() => undefined)
  if (!answer) return false
  if (![200, version ?? 404].includes(answer.status))
    throw new Error(`${answer.status} ${answer.text}`)
  entry.versions = [version]
  return true
}

function newBlob() {
  const version = newVersion()
  return [newEntry(`/cas/${blake3(contentOf(version))}`), version]
}

/** Resolves to what is wrong with an entry, if anything. */
async function faultIn(server, entry, mayBeEvicted) {
  const [head, { status, body }] = [await server.head(entry.path), await server.get(entry.path)]
  const wasEvictedBetween = mayBeEvicted && head.status === 200 && status === 404
  if (head.status !== status && !wasEvictedBetween) return `HEAD is ${head.status}, GET ${status}`
  if (status === 200 && Number(head.headers['content-length']) !== body.length)
    return 'HEAD has another length'
  const allowed = mayBeEvicted ? [...entry.versions, undefined] : entry.versions
  const at = allowed.findIndex((one) =>
    one ? status === 200 && body.equals(contentOf(one)) : status === 404,
  )
  if (at === -1) return status === 200 ? 'it has wrong or old bytes' : `it got ${status}`
  entry.versions = [allowed[at]]
}

t.test(`${ROUNDS} kills during writes, eviction and compaction lose nothing`, async (t) => {
  const dir = tempDir()
  const start = () => spawnServer(t, { dir, args: ['--max-size', String(MAX_BYTES)] })
  let server = await start()

  // These stay in use among entries that do not, so compaction has to move them again and again.
  const values = Array.from({ length: 40 * LANES }, (_, n) => newEntry(`/kv/${n}`))
  const older = []
  for (const value of values) {
    await change(server, value, newVersion(500))
    const [blob, version] = newBlob()
    if (version.size < 100 * KIB) await change(server, blob, version).then(() => older.push(blob))
  }
  const [firstSegment] = fs.readdirSync(`${dir}/segments`).sort()

  let previous = []
  // How much a round writes depends on when its kill lands.
  const isCompacted = () => !fs.existsSync(`${dir}/segments/${firstSegment}`)
  for (let round = 0; round < (isCompacted() ? ROUNDS : 2 * ROUNDS); round++) {
    const written = []
    let [bytesLeft, killing] = [ROUND_BYTES / 4 + below(ROUND_BYTES * 0.75), undefined]
    await inLanes(LANES, LANES, async (lane) => {
      for (let isUp = true; isUp && bytesLeft > -ROUND_BYTES / 8; ) {
        const value = values[lane + LANES * below(10)]
        const [entry, version] =
          below(4) > 0 ? newBlob() : [value, below(4) > 0 ? newVersion(below(20 * KIB)) : undefined]
        if (entry !== value) written.push(entry)
        bytesLeft -= version?.size ?? 0
        if (bytesLeft < 0) killing ??= setTimeout(below(25)).then(() => server.stop('SIGKILL'))
        isUp = await change(server, entry, version)
      }
    })
    await killing
    const occupiedBytes = diskUsage(dir)
    server = await start()

    const sampled = new Set(Array.from({ length: 12 }, () => older[below(older.length)]))
    const checked = [...sampled, ...values, ...previous, ...written]
    const faults = occupiedBytes > MAX_BYTES ? [`the folder has ${occupiedBytes} bytes`] : []
    await inLanes(LANES, checked.length, async (n) => {
      const fault = await faultIn(server, checked[n], sampled.has(checked[n]))
      if (fault) faults.push(`${checked[n].path}: ${fault}`)
    })
    t.same(faults, [], `round ${round}`)
    older.push(...previous)
    previous = written
  }

  t.ok(isCompacted(), 'compaction has run')
  await server.stop()
  t.match(await runCli(['check', '--dir', dir]), { code: 0, stdout: /Problems found: 0/ })
})
