// A small executor on grpc-js that does what a test tells it to. It really runs its actions, with
// read-only inputs as Buildbarn gives them.
import { once } from 'node:events'
import fs from 'node:fs'
import net from 'node:net'
import path from 'node:path'
import { promisify } from 'node:util'
import { Server, ServerCredentials, status } from '@grpc/grpc-js'
import { blake3, eventually, sha256, tempDir } from './data.js'
import { digest, fieldsOf, joined, message, valueAt } from './protobuf.js'
import { run } from './servers.js'

const REAPI = 'build.bazel.remote.execution.v2'
const FUNCTIONS = { sha256: [1, sha256], md5: [3], blake3: [9, blake3] }
const asIs = (bytes) => bytes
const all = (bytes, field) => fieldsOf(bytes)[field] ?? []
const textAt = (bytes, ...fields) => String(valueAt(bytes, ...fields) ?? '')
const pairsOf = (list) => Object.fromEntries(list.map((one) => [textAt(one, 1), textAt(one, 2)]))
const any = (type, bytes) => message([1, `type.googleapis.com/${type}`], [2, bytes])
export const failure = (code, details) =>
  Object.assign(new Error(details), { code: status[code], details })

/**
 * `calls` lists what it is asked. `before` may delay or fail any call, `hold` any action, and
 * `alter` changes what a read gives.
 */
export async function startFarm(t, { hash = 'sha256', batchBytes, executes = true, tls } = {}) {
  const [functionId, hashOf] = FUNCTIONS[hash]
  const farm = { blobs: new Map(), calls: [], actions: [], before() {}, hold() {}, alter: asIs }
  const operations = new Map()
  const put = (bytes) => {
    farm.blobs.set(hashOf(bytes), bytes)
    return digest({ hash: hashOf(bytes), sizeBytes: bytes.length })
  }
  const putAs = (claimed, bytes) => {
    if (hashOf(bytes) !== claimed) throw failure('INVALID_ARGUMENT', 'wrong hash')
    put(bytes)
  }
  const hashIn = (resource) => {
    const form = `^(?:[\\w/-]+/)?blobs/${hash === 'blake3' ? 'blake3/' : ''}(\\w{64})/\\d+$`
    return new RegExp(form).exec(resource)?.[1]
  }
  const get = (named) => {
    const subject = `blobs/${textAt(named, 1)}/${valueAt(named, 2) ?? 0}`
    const violation = message([1, message([1, 'MISSING'], [2, subject])])
    const missing = message([1, 9], [3, any('google.rpc.PreconditionFailure', violation)])
    const bytes = farm.blobs.get(textAt(named, 1))
    if (!bytes) throw Object.assign(new Error('missing'), { missing })
    return bytes
  }

  function unpack(named, dir) {
    fs.mkdirSync(dir, { recursive: true })
    for (const field of [1, 2]) {
      const nodes = all(get(named), field)
      const names = nodes.map((node) => valueAt(node, 1))
      if (String(names) !== String(names.toSorted(Buffer.compare))) throw new Error('not sorted')
      for (const node of nodes) {
        const file = path.join(dir, textAt(node, 1))
        if (field === 2) unpack(valueAt(node, 2), file)
        else fs.writeFileSync(file, get(valueAt(node, 2)), { mode: 0o555 })
      }
    }
  }

  function pack(dir, children) {
    const nodes = fs.readdirSync(dir, { withFileTypes: true }).map((entry) => {
      const file = path.join(dir, entry.name)
      if (entry.isSymbolicLink()) return [3, message([1, entry.name], [2, fs.readlinkSync(file)])]
      const bytes = entry.isFile() ? fs.readFileSync(file) : pack(file, children)
      if (!entry.isFile()) children.push(bytes)
      return [entry.isFile() ? 1 : 2, message([1, entry.name], [2, put(bytes)])]
    })
    return joined(nodes)
  }

  async function perform(request) {
    const action = get(valueAt(request, 6))
    const command = get(valueAt(action, 1))
    farm.actions.push({
      instance: textAt(request, 1),
      platform: pairsOf(all(valueAt(action, 10) ?? Buffer.alloc(0), 1)),
      isCacheUsed: !(valueAt(request, 3) && valueAt(action, 7)),
    })
    await farm.hold()
    const cwd = tempDir()
    unpack(valueAt(action, 2), cwd)
    const [program, ...args] = all(command, 1).map(String)
    const { code, stdout, stderr } = await run(program, args, {
      cwd,
      env: pairsOf(all(command, 2)),
    })
    const [output, children] = [textAt(command, 7), []]
    const root = pack(`${cwd}/${output}`, children)
    const tree = joined([[1, root], ...children.map((child) => [2, child])])
    const folder = message([1, output], [3, put(farm.alterTree?.(tree) ?? tree)])
    return message([3, folder], [4, code], [5, stdout], [8, put(Buffer.from(stderr))])
  }

  async function follow(name, call) {
    if (!operations.has(name)) throw failure('NOT_FOUND', 'no such operation')
    call.write(message([1, name]))
    const response = any(`${REAPI}.ExecuteResponse`, await operations.get(name))
    call.write(message([1, name], [3, 1], [5, response]))
  }

  const unary = {
    [`${REAPI}.Capabilities/GetCapabilities`]: () =>
      message(
        [1, message([1, Buffer.from([functionId])], [4, batchBytes])],
        [2, message([1, functionId], [2, Number(executes)])],
      ),
    [`${REAPI}.ContentAddressableStorage/FindMissingBlobs`]: ({ request }) =>
      joined(
        all(request, 2)
          .filter((one) => !farm.blobs.has(textAt(one, 1)) && !farm.claimsAll)
          .map((one) => [2, one]),
      ),
    [`${REAPI}.ContentAddressableStorage/BatchUpdateBlobs`]: ({ request }) => {
      if (request.length > batchBytes) throw failure('INVALID_ARGUMENT', 'too large')
      const entries = all(request, 2)
      for (const one of entries) putAs(textAt(one, 1, 1), valueAt(one, 2) ?? Buffer.alloc(0))
      farm.uploaded = (farm.uploaded ?? 0) + entries.length
      return joined(entries.map((one) => [1, message([1, valueAt(one, 1)])]))
    },
    'google.bytestream.ByteStream/Write': async (call) => {
      const requests = await call.toArray()
      const bytes = Buffer.concat(requests.map((one) => valueAt(one, 10)))
      if (!valueAt(requests.at(-1), 3)) throw failure('INVALID_ARGUMENT', 'not finished')
      putAs(hashIn(textAt(requests[0], 1)), bytes)
      return message([1, bytes.length])
    },
    'google.longrunning.Operations/CancelOperation': () => Buffer.alloc(0),
  }
  const streaming = {
    'google.bytestream.ByteStream/Read': (call) => {
      const bytes = farm.alter(farm.blobs.get(hashIn(textAt(call.request, 1))))
      for (let at = 0; at < bytes.length; at += 100_000)
        call.write(message([10, bytes.subarray(at, at + 100_000)]))
    },
    [`${REAPI}.Execution/Execute`]: (call) => {
      const name = `operations/${farm.calls.length}`
      const response = perform(call.request).then(
        (result) => message([1, result]),
        (error) =>
          message([3, error.missing ?? message([1, error.code ?? 13], [2, error.message])]),
      )
      operations.set(name, response)
      return follow(name, call)
    },
    [`${REAPI}.Execution/WaitExecution`]: (call) => follow(textAt(call.request, 1), call),
  }

  const server = new Server()
  for (const [method, handle] of Object.entries({ ...unary, ...streaming })) {
    const name = path.basename(method)
    const serve = async (call) => {
      farm.calls.push({ name, headers: call.metadata.getMap() })
      await farm.before(name)
      return handle(call)
    }
    const kind = method in streaming ? 'serverStream' : name === 'Write' ? 'clientStream' : 'unary'
    const answer = (call, done) =>
      serve(call).then(
        (response) => (done ? done(null, response) : call.end()),
        (error) => (done ? done(error) : call.emit('error', error)),
      )
    server.register(`/${method}`, answer, asIs, asIs, kind)
  }
  const credentials = tls
    ? ServerCredentials.createSsl(
        Buffer.from(tls.cert),
        [{ cert_chain: Buffer.from(tls.cert), private_key: Buffer.from(tls.key) }],
        Boolean(tls.needsClient),
      )
    : ServerCredentials.createInsecure()
  const port = await promisify(server.bindAsync.bind(server))('127.0.0.1:0', credentials)

  // Clients come through a relay, so that their connections can be cut.
  const sockets = new Set()
  let namedOn
  const relay = net.createServer({ noDelay: true }, (socket) => {
    const onward = net.connect({ port, host: '127.0.0.1', noDelay: true })
    for (const [from, to] of [
      [socket, onward],
      [onward, socket],
    ]) {
      sockets.add(from.on('error', () => {}).on('close', () => to.destroy()))
      from.pipe(to)
    }
    onward.on('data', (chunk) => {
      if (chunk.includes('operations/')) namedOn = socket
    })
  })
  await once(relay.listen(0, '127.0.0.1'), 'listening')
  const cut = () => {
    for (const socket of sockets) socket.destroy()
  }
  t.teardown(() => {
    relay.close()
    cut()
    server.forceShutdown()
  })
  return Object.assign(farm, {
    url: `grpc${tls ? 's' : ''}://127.0.0.1:${relay.address().port}`,
    cut,
    /** Resolves once an open connection, without TLS, has carried an operation's name to a client. */
    named: () => eventually('the operation is named', () => namedOn?.destroyed === false),
    forgetOperations: () => operations.clear(),
    count: (name) => farm.calls.filter((call) => call.name === name).length,
  })
}
