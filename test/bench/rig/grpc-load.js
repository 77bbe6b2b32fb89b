// gRPC workloads as Bazel makes them: one connection, and uploads in messages of 16 KiB.
import { execFileSync } from 'node:child_process'
import fs from 'node:fs'
import { KIB, seeded } from '../../support/data.js'
import { digestOf, writeRequests } from '../../support/grpc.js'
import { digest, message } from '../../support/protobuf.js'
import { goClient, replay } from '../../support/replay.js'
import { resultsOver } from './corpus.js'

const REPEAT_MS = 2000

/** Resolves to the calls a second of each workload, by name. It throws if a call fails. */
export async function measureGrpc({ grpcUrl, token }, corpus, lanes, withResults) {
  const client = await goClient()
  const rate = async (calls, repeatMs = 0) => {
    execFileSync('sync')
    const run = await replay(client, grpcUrl, calls, { token, lanes, repeatMs, hash: false })
    if (run.failed > 0 || run.outcomes?.some(({ code }) => code !== 0)) {
      throw new Error(`a ${calls[0].name} to ${grpcUrl} failed`)
    }
    return run.perSecond
  }
  const unary = (name, ...fields) => ({ name, messages: [message(...fields)] })
  const { dir, bytes, hashes } = corpus
  const content = fs.readFileSync(`${dir}/blobs`)
  const writes = hashes.map((hash, n) => {
    const blob = content.subarray(n * bytes, (n + 1) * bytes)
    return {
      name: 'Write',
      messages: writeRequests(`uploads/u/blobs/${hash}/${bytes}`, blob, 16 * KIB),
    }
  })
  const reads = (form) => hashes.map((hash) => unary('Read', [1, `${form}/${hash}/${bytes}`]))
  const rates = {
    write: await rate(writes),
    read: await rate(reads('blobs'), REPEAT_MS),
    readz: await rate(reads('compressed-blobs/zstd'), REPEAT_MS),
  }
  if (!withResults) return rates

  const results = resultsOver(corpus)
  const action = (hash) => [2, digest({ hash, sizeBytes: 140 })]
  const asked = (n) =>
    hashes.slice(n, n + 50).flatMap((hash) => [
      [2, digest({ hash, sizeBytes: bytes })],
      [2, digest(digestOf(seeded(hash, 9)))],
    ])
  return {
    ...rates,
    'update-ac': await rate(
      results.map(({ key, value }) => unary('UpdateActionResult', action(key), [3, value])),
    ),
    'hit-ac': await rate(
      results.map(({ key }) => unary('GetActionResult', action(key))),
      REPEAT_MS,
    ),
    'find-100': await rate(
      Array.from({ length: 200 }, (_, n) => unary('FindMissingBlobs', ...asked(50 * n))),
      REPEAT_MS,
    ),
  }
}
