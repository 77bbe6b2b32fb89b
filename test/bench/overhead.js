// Stores each file of a folder with a result that names it, and measures all but the zstd frames.
import fs from 'node:fs'
import { diskUsage, filesIn, inLanes, sha256 } from '../support/data.js'
import { actionResult } from '../support/protobuf.js'
import { benchmark, startOurs } from './rig/servers.js'

const [folder = ''] = process.argv.slice(2)
if (!fs.statSync(folder, { throwIfNoEntry: false })?.isDirectory()) {
  console.error("Name a folder of a build's outputs: npm run bench -- overhead FOLDER")
  process.exit(2)
}

await benchmark(async (scope) => {
  const [server, files, stored] = [await startOurs(scope), filesIn(folder), new Map()]
  await inLanes(16, files.length, async (n) => {
    const digest = await server.upload(fs.readFileSync(files[n]))
    const [path, result] = [
      `/ac/${sha256(files[n])}`,
      actionResult({ files: { [files[n]]: digest } }),
    ]
    await server.put(path, result)
    stored.set(`/cas/${digest.hash}`, digest.sizeBytes).set(path, result.length)
  })
  let [contentBytes, frameBytes] = [0, 0]
  for (const [path, bytes] of stored) {
    contentBytes += bytes
    frameBytes += (await server.get(path, { headers: { 'accept-encoding': 'zstd' } })).body.length
  }
  await server.stop()
  const overheadBytes = diskUsage(server.dir) - frameBytes
  const percentOf = (bytes) => Number(((100 * overheadBytes) / bytes).toFixed(2))
  console.table({
    entries: stored.size,
    contentBytes,
    frameBytes,
    overheadBytes,
    '% of the content': percentOf(contentBytes),
    '% of its frames': percentOf(frameBytes),
  })
})
