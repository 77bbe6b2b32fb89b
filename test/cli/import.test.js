import fs from 'node:fs'
import t from 'tap'
import { filesIn, KIB, MIB, seeded, sha256, tempDir, text, writeFiles } from '../support/data.js'
import { actionResult } from '../support/protobuf.js'
import { runCli, startServer } from '../support/servers.js'
import { codec } from '../support/stores.js'

/**
 * A blob as bazel-remote 2 stores it: a skippable frame with a table of chunks, then the chunks.
 */
async function casBlob(bytes, compression) {
  const chunks = []
  for (let at = 0; at < bytes.length; at += 200 * KIB) {
    const chunk = bytes.subarray(at, at + 200 * KIB)
    chunks.push(compression ? Buffer.from(await codec.compress(chunk)) : chunk)
  }
  const header = Buffer.alloc(29 + 8 * (chunks.length + 1))
  header.writeUInt32LE(0x184d2a50, 0)
  header.writeUInt32LE(header.length - 8, 4)
  header.writeBigInt64LE(BigInt(bytes.length), 8)
  header.writeUInt8(compression, 16)
  header.writeUInt32LE(200 * KIB, 17)
  header.writeBigInt64LE(BigInt(chunks.length + 1), 21)
  let offset = header.length
  for (const [n, chunk] of [...chunks, []].entries()) {
    header.writeBigInt64LE(BigInt(offset), 29 + 8 * n)
    offset += chunk.length
  }
  return Buffer.concat([header, ...chunks])
}

const nameOf = (folder, hash, rest = '') => `${folder}/${hash.slice(0, 2)}/${hash}${rest}`

t.test('every form of entry is imported, and each bad one is named and left out', async (t) => {
  const blobs = [text(MIB), text(300 * KIB), text(100), text(50)]
  const [packed, framed, plain, old] = blobs
  const [cut, wrong] = [text(MIB), text(10)]
  const result = actionResult({ files: { out: { hash: sha256(packed), sizeBytes: MIB } } })
  const source = writeFiles(tempDir(), {
    [nameOf('cas.v2', sha256(packed), `-${MIB}-123`)]: await casBlob(packed, 1),
    [nameOf('cas.v2', sha256(framed), `-${framed.length}-123`)]: await casBlob(framed, 0),
    [nameOf('cas.v2', sha256(plain), '-456.v1')]: plain,
    [nameOf('cas', sha256(old))]: old,
    [nameOf('ac.v2', sha256('action'), '-789')]: result,
    [nameOf('raw.v2', sha256('raw'), '-789')]: 'anything',
    'cas.v2/.DS_Store': '',
    [nameOf('cas.v2', sha256(cut), `-${MIB}-1`)]: (await casBlob(cut, 1)).subarray(0, 300 * KIB),
    [nameOf('cas.v2', sha256(wrong), '-1.v1')]: 'other',
    [nameOf('cas.v2', sha256('headless'), '-8-1')]: 'headless',
    [nameOf('ac.v2', sha256('junk'), '-1')]: 'hello world',
  })
  const [dir, before] = [tempDir(), filesIn(source)]
  const { code, stdout } = await runCli(['import', source, '--dir', dir, '--namespace', 'old'])
  t.equal(code, 1)
  for (const cause of [
    'cut short',
    'digest mismatch',
    'header is damaged',
    'not an ActionResult',
    'Imported: 6. Left out: 4.',
  ]) {
    t.match(stdout, cause)
  }
  t.same(filesIn(source), before)

  const server = await startServer(t, { storage: { dir } })
  for (const bytes of blobs)
    t.ok((await server.get(`/old/cas/${sha256(bytes)}`)).body.equals(bytes))
  t.same((await server.get(`/old/ac/${sha256('action')}`)).body, result)
  t.equal((await server.get(`/old/ac/${sha256('raw')}`)).text, 'anything')
  t.equal(await server.metric('entries'), 6)
})

t.test('a smaller store ends up with the most recently used entries', async (t) => {
  const [source, dir] = [tempDir(), tempDir()]
  const hashes = Array.from({ length: 200 }, (_, n) => {
    const bytes = seeded(n, 50 * KIB)
    const name = nameOf('cas.v2', sha256(bytes), '-1.v1')
    fs.utimesSync(`${writeFiles(source, { [name]: bytes })}/${name}`, 1e9 + n, 1e9)
    return sha256(bytes)
  })
  t.equal((await runCli(['import', source, '--dir', dir, '--max-size', '4MiB'])).code, 0)
  const server = await startServer(t, { storage: { dir } })
  const statuses = (some) =>
    Promise.all(some.map(async (hash) => (await server.head(`/cas/${hash}`)).status))
  t.same(
    [await statuses(hashes.slice(0, 20)), await statuses(hashes.slice(-20))],
    [Array(20).fill(404), Array(20).fill(200)],
  )
})

t.test("a folder that is not bazel-remote's is refused", async (t) => {
  t.match(await runCli(['import', tempDir()]), { code: 2, stderr: /no cas\.v2 or ac\.v2 folder/ })
})
