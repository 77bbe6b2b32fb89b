// Action hits with Bazel's metadata, on a server that records builds and on one that does not.
import { randomUUID } from 'node:crypto'
import fs from 'node:fs'
import { setTimeout } from 'node:timers/promises'
import { actionOf, buildAt, requestMetadata } from '../support/build-events.js'
import { digestOf } from '../support/grpc.js'
import { digest, message } from '../support/protobuf.js'
import { rateOf } from './rig/grpc-load.js'
import { benchmark, median, startOurs } from './rig/servers.js'

const [ACTIONS, ACTIONS_PER_TARGET, LANES] = [30_000, 4, 64]
const ROUNDS = Number(process.argv[2] ?? 9)
const TICK_US = 10_000

const actions = Array.from({ length: ACTIONS }, (_, n) => {
  const target = `//services/payments/internal/ledger:library_${Math.floor(n / ACTIONS_PER_TARGET)}`
  return actionOf(target, { args: ['cc', `${n}.cc`], content: 'object' })
})
const callOf = (name, ...fields) => ({ name, messages: [message(...fields)] })

/** Of all its threads, and so of the database's too. */
function cpuUs({ child }) {
  const fields = fs.readFileSync(`/proc/${child.pid}/stat`, 'utf8').split(') ')[1].split(' ')
  return (Number(fields[11]) + Number(fields[12])) * TICK_US
}

/** The results come without metadata, so that the records have yet to hear of each action. */
async function filled(scope, retention) {
  const env = { ARIA_CACHE_BUILDS_RETENTION: retention }
  const server = await startOurs(scope, { grpc: true, workers: 1, env })
  await server.put(`/cas/${digestOf(actions[0].blob).hash}`, actions[0].blob)
  const calls = actions.map(({ key, result }) =>
    callOf('UpdateActionResult', [2, digest(key)], [3, result]),
  )
  await rateOf(server, { calls }, { lanes: LANES })
  return server
}

async function cpuUsOnceIdle(server) {
  for (let lastUs = -Infinity; cpuUs(server) - lastUs > 2 * TICK_US; await setTimeout(600))
    lastUs = cpuUs(server)
  return cpuUs(server)
}

/**
 * One build hits each action once. `us` is a hit's CPU time until the server can show all hits, and
 * `laterUs` what it does afterwards, once it is no longer busy.
 */
async function build(server, isRecorded) {
  const id = randomUUID()
  const calls = actions.map(({ key, target }) => ({
    ...callOf('GetActionResult', [2, digest(key)]),
    metadata: requestMetadata(id, { action: key.hash, target, mnemonic: 'CppCompile' }).toString(
      'base64',
    ),
  }))
  const startUs = cpuUs(server)
  const rate = await rateOf(server, { calls }, { lanes: LANES })
  const hits = (await buildAt(server, id))?.hits
  if (isRecorded && hits !== ACTIONS) throw new Error(`${hits} hits were recorded`)
  const endUs = cpuUs(server)
  const laterUs = ((await cpuUsOnceIdle(server)) - endUs) / ACTIONS
  return { rate, us: (endUs - startUs) / ACTIONS, laterUs }
}

await benchmark(async (scope) => {
  const [plain, recording] = [await filled(scope, '0s'), await filled(scope, '30d')]
  const rounds = []
  for (let round = 0; round < ROUNDS; round++) {
    const [off, on] = [await build(plain, false), await build(recording, true)]
    rounds.push({
      offHitsPerS: off.rate,
      onHitsPerS: on.rate,
      offCpuUs: off.us,
      onCpuUs: on.us,
      laterUs: on.laterUs,
    })
  }
  const medians = Object.keys(rounds[0]).map((name) => [
    name,
    median(rounds.map((one) => one[name])),
  ])
  const middle = Object.fromEntries(medians)
  const rounded = (row) =>
    Object.fromEntries(Object.entries(row).map(([name, value]) => [name, Math.round(value)]))
  console.table({ ...rounds.map(rounded), median: rounded(middle) })
  console.log(
    `Recording leaves ${Math.round((100 * middle.onHitsPerS) / middle.offHitsPerS)}% of the rate`,
  )
})
