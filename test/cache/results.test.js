import { randomBytes } from 'node:crypto'
import fs from 'node:fs'
import t from 'tap'
import { purge } from '../support/api.js'
import { filesIn, KIB, sha256, text } from '../support/data.js'
import { actionResult, digest, directory, message, tree } from '../support/protobuf.js'
import { startServer } from '../support/servers.js'

const newPath = () => `/ac/${sha256(randomBytes(8))}`

t.test('completeness', async (t) => {
  const server = await startServer(t)
  const statusOf = async (value, path = newPath()) => {
    await server.put(path, value)
    return (await server.get(path)).status
  }

  t.test('a result is a miss while any blob that it needs is gone', async (t) => {
    const contents = {}
    const add = async (name, bytes = text(50)) => {
      contents[name] = { bytes, ...(await server.upload(bytes)) }
      return contents[name]
    }
    const inner = directory({ f: await add('a file deep in a tree') })
    const child = await add('a subdirectory', directory({ f: await add('a file in a directory') }))
    const value = actionResult({
      files: { out: await add('an output file', text(400 * KIB)) },
      trees: {
        gen: await add('a tree', tree(directory({ f: await add('a file in a tree') }), inner)),
      },
      directories: { src: await add('a root directory', directory({}, { child })) },
      stdout: await add('stdout'),
      stderr: await add('stderr'),
    })
    const path = newPath()
    await server.put(path, value)
    for (const [name, { hash, bytes }] of Object.entries(contents)) {
      await server.delete(`/cas/${hash}`)
      t.same([(await server.get(path)).status, (await server.head(path)).status], [404, 404], name)
      await server.upload(bytes)
      t.ok((await server.get(path)).body.equals(value))
    }
    t.equal(await server.metric('incomplete_results_total'), 2 * Object.keys(contents).length)
  })

  t.test('the blob must have the stated size, in the same namespace', async (t) => {
    const blob = await server.upload(text(50))
    t.equal(await statusOf(actionResult({ stdout: blob })), 200)
    t.equal(await statusOf(actionResult({ stdout: { ...blob, sizeBytes: 51 } })), 404)
    t.equal(await statusOf(actionResult({ stdout: blob }), `/other${newPath()}`), 404)
    t.equal(await statusOf(actionResult({ stdout: { hash: 'a'.repeat(40), sizeBytes: 1 } })), 404)
    t.equal(
      await statusOf(actionResult({ trees: { d: await server.upload(Buffer.alloc(9, 255)) } })),
      404,
    )
  })

  t.test('empty and inline outputs need no blob', async (t) => {
    t.equal(await statusOf(actionResult({ files: { e: { hash: sha256(''), sizeBytes: 0 } } })), 200)
    const inline = message([1, 'f'], [2, digest({ hash: sha256('hi'), sizeBytes: 2 })], [5, 'hi'])
    t.equal(await statusOf(message([2, inline])), 200)
  })

  t.test('a JSON result is checked too, and returned byte for byte', async (t) => {
    const blob = await server.upload(text(12))
    const value = `\n{ "outputFiles": [{"path": "a", "digest": {"hash": "${blob.hash}", "sizeBytes": "12"}}] }`
    const path = newPath()
    await server.put(path, value)
    t.equal((await server.get(path)).text, value)
    await server.delete(`/cas/${blob.hash}`)
    t.equal((await server.get(path)).status, 404)
  })
})

t.test('a hit that is remembered ends with whatever would make it a miss', async (t) => {
  const server = await startServer(t, {
    storage: { ac_conflict: 'overwrite' },
    namespaces: [{ match: 'pr', fallback: [''] }],
  })
  for (const [name, bytes, remove] of [
    ['a delete of its blob', 50, ({ hash }) => server.delete(`/cas/${hash}`)],
    ['a purge of its blob', 50, ({ hash }) => purge(server, { key: hash })],
    ['a delete of itself', 50, (_, path) => server.delete(path)],
    [
      'an overwrite',
      50,
      (out, path) => server.put(path, actionResult({ stdout: { ...out, sizeBytes: 1 } })),
    ],
    ['the loss of a file', 400 * KIB, () => fs.rmSync(filesIn(`${server.dir}/blobs`)[0])],
  ]) {
    const [path, out] = [newPath(), await server.upload(text(bytes))]
    const trees = { out: await server.upload(tree(directory({ out }))) }
    await server.put(path, actionResult({ trees }))
    const statuses = async () => {
      const gets = [[path], [`/pr${path}`], [path, { headers: { 'accept-encoding': 'zstd' } }]]
      return (await Promise.all(gets.map((one) => server.get(...one)))).map(({ status }) => status)
    }
    for (let n = 0; n < 3; n++) t.same(await statuses(), [200, 200, 200])
    await remove(out, path)
    t.same(await statuses(), [404, 404, 404], name)
  }

  const [path, own] = [newPath(), await server.upload(text(50), '/pr')]
  await server.put(path, actionResult({ stdout: own }))
  for (let n = 0; n < 3; n++) t.equal((await server.get(`/pr${path}`)).status, 200)
  t.equal((await server.get(path)).status, 404, "it is no hit without the reader's namespace")
})

t.test('a hit keeps its blobs from eviction', async (t) => {
  const server = await startServer(t, { storage: { max_size: '4MiB' } })
  const [used, unused] = [newPath(), newPath()]
  for (const path of [used, unused]) {
    await server.put(
      path,
      actionResult({ files: { out: await server.upload(randomBytes(5 * KIB)) } }),
    )
  }
  for (let n = 0; n < 60; n++) {
    await server.upload(randomBytes(200 * KIB))
    await server.get(used)
  }
  t.same([(await server.get(used)).status, (await server.get(unused)).status], [200, 404])
})

for (const [policy, status, winner] of [
  ['keep-first', 200, 0],
  ['reject', 409, 0],
  ['overwrite', 200, 1],
]) {
  t.test(`under ${policy}`, async (t) => {
    const server = await startServer(t, { storage: { ac_conflict: policy } })
    const [a, b] = [await server.upload(text(9)), await server.upload(text(9))]
    const results = [a, b].map((out) => actionResult({ files: { out }, worker: 'one' }))
    /** The status of the second PUT, and which value is then served. */
    const outcome = async (values, path = newPath()) => {
      await server.put(path, values[0])
      const { status } = await server.put(path, values[1])
      const { body } = await server.get(path)
      return [status, values.findIndex((value) => body.equals(Buffer.from(value)))]
    }

    t.same(await outcome(results), [status, winner], 'different outputs conflict')
    t.same(await outcome(['one', 'two']), [status, winner], 'different opaque values conflict')
    const retimed = actionResult({ files: { out: a }, worker: 'two' })
    t.same(await outcome([results[0], retimed]), [200, winner], 'metadata does not')
    t.same(await outcome(['same', 'same']), [200, 0], 'a repeat does not')
    const ccacheKey = sha256('c').slice(0, 40) + sha256('c').slice(0, 24)
    t.same(await outcome(['one', 'two'], `/ac/${ccacheKey}`), [200, 1], 'ccache always overwrites')
    t.equal(await server.metric('ac_conflicts_total'), 2)

    const replaced = policy === 'reject' ? [409, 0] : [200, 1]
    const killed = actionResult({ files: { out: b }, exitCode: 137 })
    const updates = [
      [a, b].map((stdout) => actionResult({ stdout })),
      ['A', 'BA'].map((raw) => message([5, raw])),
      [actionResult({ stdout: a }), results[0]],
      [killed, results[0]],
      [message([4, 137]), message()],
    ]
    for (const values of updates) t.same(await outcome(values), replaced, 'it is superseded')
    t.equal(await server.metric('ac_conflicts_total'), policy === 'reject' ? 7 : 2)
    for (const success of [results[0], actionResult({ stdout: a })]) {
      t.same(await outcome([success, killed]), [status, winner], 'a failure supersedes nothing')
    }
    await server.delete(`/cas/${a.hash}`)
    t.same(await outcome(results), [200, 1], 'a result that has lost a blob is replaced')
    t.equal(await server.metric('ac_conflicts_total'), policy === 'reject' ? 9 : 4)
  })
}

t.test('of racing results one is accepted, also in place of an incomplete one', async (t) => {
  const server = await startServer(t, { storage: { ac_conflict: 'reject' } })
  const [unused, incomplete] = [newPath(), newPath()]
  await server.put(incomplete, actionResult({ stdout: { hash: sha256('lost'), sizeBytes: 4 } }))
  for (const path of [unused, incomplete]) {
    const responses = await Promise.all(
      Array.from({ length: 10 }, (_, n) => server.put(path, `v${n}`)),
    )
    const accepted = responses.flatMap(({ status }, n) => (status === 200 ? [`v${n}`] : []))
    t.same(accepted, [(await server.get(path)).text])
  }
})
