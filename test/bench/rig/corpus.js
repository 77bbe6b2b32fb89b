import { randomFillSync, randomInt } from 'node:crypto'
import fs from 'node:fs'
import { KIB, MIB, sha256, tempDir } from '../../support/data.js'
import { actionResult } from '../../support/protobuf.js'

/** What builds mostly produce: 32 MiB from the middle of the running Node. */
export function machineCode() {
  const code = fs.readFileSync(process.execPath).subarray(12 * MIB, 44 * MIB)
  if (code.length < 32 * MIB)
    throw new Error('this needs a statically linked Node, as from nodejs.org')
  return code
}

/** Writes blobs, one after the other, and their SHA-256 names. No page of one is like another's. */
export function makeCorpus(code, bytes, count) {
  const [dir, blob, hashes] = [tempDir(), Buffer.alloc(bytes), []]
  const fd = fs.openSync(`${dir}/blobs`, 'w')
  while (hashes.length < count) {
    code.copy(blob, 0, randomInt(code.length - bytes))
    for (let page = 0; page < bytes; page += 4 * KIB) randomFillSync(blob, page, 8)
    fs.writeSync(fd, blob)
    hashes.push(sha256(blob))
  }
  fs.closeSync(fd)
  fs.writeFileSync(`${dir}/names`, hashes.join(''))
  return { dir, bytes, hashes, remove: () => fs.rmSync(dir, { recursive: true }) }
}

/** Results that each name three blobs of a corpus, under keys that are the first of its hashes. */
export function resultsOver({ hashes, bytes: sizeBytes }) {
  return hashes.slice(0, 2000).map((key, n) => {
    const outputs = hashes
      .slice(3 * n, 3 * n + 3)
      .map((hash, at) => [`out/${n}/${at}.o`, { hash, sizeBytes }])
    return { key, value: actionResult({ files: Object.fromEntries(outputs) }) }
  })
}
