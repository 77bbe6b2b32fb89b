import type { Cache } from '../../cache/cache.js'
import type { Caller } from '../../cache/caller.js'
import { yieldIfBusy } from '../../concurrency/pacing.js'
import { inParallel } from '../../concurrency/semaphore.js'
import { checkedDigest } from '../../content/reapi.js'
import { STDERR, STDOUT } from '../../content/result-tasks.js'
import { uploadOf } from '../../content/upload.js'
import { ActionCache, type GetActionResultRequest } from '../../proto/generated/remote-execution.js'
import { type Method, method } from '../../routing/grpc/call.js'
import { invalid, NOT_FOUND } from '../../routing/grpc/status.js'
import type { Services } from '../../routing/services.js'
import { admit } from './arguments.js'
import { BATCH_LANES } from './batch.js'

/** With the rest of a result, it must stay under the 4 MiB that clients accept by default. */
const MAX_INLINE_BYTES = 3 * 1024 * 1024
const MAX_INLINE_FILES = 1000

/** Adds the content that was asked for, as far as it fits. */
async function withInlined(
  { blobs, resultTasks }: Cache,
  caller: Caller,
  result: Buffer,
  request: GetActionResultRequest,
): Promise<Buffer> {
  const names = request.inlineOutputFiles.slice(0, MAX_INLINE_FILES)
  if (request.inlineStdout) names.push(STDOUT)
  if (request.inlineStderr) names.push(STDERR)
  let bytesLeft = MAX_INLINE_BYTES - result.length
  if (names.length === 0 || bytesLeft <= 0) return result
  caller.work.add(result.length)
  const { slots } = await resultTasks.run('inlinable', result, names)
  const wantedBytes = slots.reduce((sum, { digest }) => sum + Math.max(0, digest.sizeBytes), 0)
  // The contents, and the result with them in it.
  if (wantedBytes > 0) await caller.work.take(2 * Math.min(wantedBytes, bytesLeft) + result.length)
  const contents = new Map<string, Buffer>()
  for (const { name, digest } of slots) {
    if (contents.size > 0) await yieldIfBusy()
    const held = digest.sizeBytes > 0 ? await blobs.hold(caller, digest, bytesLeft) : undefined
    held?.close()
    if (held) contents.set(name, held.plain)
    bytesLeft -= held?.plain.length ?? 0
  }
  return contents.size > 0 ? (await resultTasks.run('inline', result, contents)).encoded : result
}

export function actionCacheMethods({ config, cache }: Services): Method[] {
  const { blobs, results, resultTasks } = cache
  return [
    method(ActionCache.GetActionResult, {
      access: 'read',
      kind: 'ac',
      async handle(request, call) {
        const { caller } = admit(call, request, config)
        const result = await results.getEncoded(caller, checkedDigest(request.actionDigest).hash)
        if (!result) throw NOT_FOUND
        call.sentBytes += result.length
        return [await withInlined(cache, caller, result, request)]
      },
    }),
    method(ActionCache.UpdateActionResult, {
      access: 'write',
      kind: 'ac',
      requestFactor: 11,
      async handle(request, call) {
        const { caller, digestFunction } = admit(call, request, config)
        const { hash } = checkedDigest(request.actionDigest)
        const [first, second] = request.actionResult
        if (!first) throw invalid('action_result is missing')
        const sent = second ? Buffer.concat(request.actionResult) : first
        call.receivedBytes += sent.length
        const { inlined, stripped: result = sent } = await resultTasks.run('admit', sent)
        // A client that ignores inlining will look for this content in the CAS.
        await inParallel(inlined, BATCH_LANES, async ({ digest, content }) => {
          await yieldIfBusy()
          const upload = { ...uploadOf(content), declaredBytes: digest.sizeBytes }
          await blobs.put(caller, digest.hash, upload, digestFunction)
        })
        const kept = await results.putOrGet(caller, hash, uploadOf(result))
        return [kept && call.may('read', caller.namespace) ? kept : result]
      },
    }),
  ]
}
