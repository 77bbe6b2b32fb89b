// Several workers beside one.
import { benchmark, cleanups } from './rig/servers.js'
import { hits } from './workers/hits.js'
import { memory } from './workers/memory.js'
import { serial } from './workers/serial.js'
import { speed } from './workers/speed.js'

await benchmark(async () => {
  const parts = { hits, speed, memory, serial }
  const asked = parts[process.argv[2]]
  for (const part of asked ? [asked] : Object.values(parts)) {
    const scope = cleanups()
    await part(scope).finally(scope.run)
  }
})
