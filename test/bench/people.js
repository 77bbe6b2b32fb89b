// Action hits with a person's token, on a server with one token and on one with 10,000.

import { stringify } from 'smol-toml'
import { actionOf } from '../support/build-events.js'
import { inLanes, tempDir, writeFiles } from '../support/data.js'
import { digestOf } from '../support/grpc.js'
import { clientOf, freePort } from '../support/http.js'
import { claimsOf, signedIn, startProvider } from '../support/people.js'
import { digest, message } from '../support/protobuf.js'
import { rateOf } from './rig/grpc-load.js'
import { benchmark, median, startOurs } from './rig/servers.js'

const [ROUNDS, LANES] = [9, 64]
const { key, blob, result } = actionOf('//:one')
const callOf = (name, ...fields) => ({ name, messages: [message([2, digest(key)], ...fields)] })

/** Every token is used once, so that the server keeps watch over them all. */
async function withTokens(scope, provider, people, each) {
  const origin = `http://127.0.0.1:${await freePort()}`
  const settings = stringify({
    server: { public_url: origin },
    auth: { login: provider.settings() },
  })
  const cwd = writeFiles(tempDir(), { 'config.toml': settings })
  const server = await startOurs(scope, { grpc: true, workers: 1, cwd })
  const tokens = []
  await inLanes(4, people, async (n) => {
    const browser = await signedIn(server, provider, claimsOf(`person${n}`, 'eng'), origin)
    await inLanes(1, each, async () => tokens.push((await browser.makeToken()).token))
  })
  await inLanes(16, tokens.length, (n) => clientOf(server.url, { token: tokens[n] }).get('/kv/a'))
  await server.put(`/cas/${digestOf(blob).hash}`, blob)
  await rateOf(server, { calls: [callOf('UpdateActionResult', [3, result])] }, { lanes: 1 })
  return { server, token: tokens[0] }
}

await benchmark(async (scope) => {
  const provider = await startProvider(scope)
  const [one, many] = [
    await withTokens(scope, provider, 1, 1),
    await withTokens(scope, provider, 100, 100),
  ]
  const hits = { calls: Array(LANES).fill(callOf('GetActionResult')), repeatMs: 1500 }
  const rate = ({ server, token }) => rateOf({ ...server, token }, hits, { lanes: LANES })
  const rounds = []
  for (let round = 0; round < ROUNDS; round++) {
    const [fixed, single] = [await rate({ ...one, token: one.server.token }), await rate(one)]
    rounds.push([single / fixed, (await rate(many)) / single])
  }
  const [personal, crowded] = [0, 1].map((at) =>
    median(rounds.map((round) => round[at])).toFixed(2),
  )
  console.log(`A person's token has ${personal} of a static token's rate of hits.`)
  console.log(`Among 10,000 tokens it has ${crowded} of its rate alone.`)
})
