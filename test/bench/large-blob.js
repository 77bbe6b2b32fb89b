// Sends a 3 GiB blob up and down, and prints the server's peak resident memory.
import { createHash } from 'node:crypto'
import { once } from 'node:events'
import http from 'node:http'
import { pipeline } from 'node:stream/promises'
import { MIB } from '../support/data.js'
import { spawnServer } from '../support/servers.js'
import { machineCode } from './rig/corpus.js'
import { cleanups, memoryMib } from './rig/servers.js'

const code = machineCode()
const content = () =>
  Array.from({ length: 3072 }, (_, n) => code.subarray(n * 9973).subarray(0, MIB))

async function sha256Of(chunks) {
  const hash = createHash('sha256')
  for await (const chunk of chunks) hash.update(chunk)
  return hash.digest('hex')
}

const scope = cleanups()
const server = await spawnServer(scope)
const hash = await sha256Of(content())
const url = `${server.url}/cas/${hash}`

const upload = http.request(url, { method: 'PUT' })
const [, [stored]] = await Promise.all([pipeline(content(), upload), once(upload, 'response')])
const [download] = await once(http.get(url), 'response')
const isIntact = stored.statusCode === 200 && (await sha256Of(download)) === hash
console.log({ node: process.version, isIntact, peakResidentMib: memoryMib(server.child, 'VmHWM') })
await scope.run()
process.exitCode = isIntact ? 0 : 1
