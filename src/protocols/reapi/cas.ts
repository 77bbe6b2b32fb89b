import { BATCH_KEYS } from '../../cache/blobs.js'
import { walkDirectories } from '../../cache/directory-walk.js'
import { yieldIfBusy } from '../../concurrency/pacing.js'
import { DigestList } from '../../content/digest-list.js'
import { checkedDigest } from '../../content/reapi.js'
import { ContentAddressableStorage } from '../../proto/generated/remote-execution.js'
import { type Method, method } from '../../routing/grpc/call.js'
import { invalid, NOT_FOUND } from '../../routing/grpc/status.js'
import type { Services } from '../../routing/services.js'
import { admit } from './arguments.js'

const MAX_PAGE_BYTES = 1024 * 1024

export function casMethods({ config, cache: { blobs } }: Services): Method[] {
  return [
    method(ContentAddressableStorage.FindMissingBlobs, {
      access: 'any',
      kind: 'cas',
      async handle(request, call) {
        const { caller } = admit(call, request, config)
        const parts: Buffer[] = []
        for (let at = 0; at < request.blobDigests.length; at += BATCH_KEYS) {
          if (at > 0) await yieldIfBusy()
          if (call.interruption) throw call.interruption
          const asked = request.blobDigests.slice(at, at + BATCH_KEYS)
          const areMissing = await blobs.areMissing(caller, new DigestList(asked))
          parts.push(call.encode({ missingBlobDigests: asked.filter((_, n) => areMissing[n]) }))
        }
        return parts
      },
    }),
    method(ContentAddressableStorage.GetTree, {
      access: 'read',
      kind: 'cas',
      async handle(request, call) {
        const { caller } = admit(call, request, config)
        if (request.pageSize < 0 || !/^\d{0,15}$/.test(request.pageToken))
          throw invalid('page_size or page_token is not valid')
        // A token is the number of directories that the walk had passed.
        const skipped = Number(request.pageToken)
        let [passed, pageBytes] = [0, 0]
        let directories: Buffer[] = []
        const root = checkedDigest(request.rootDigest)
        // A page of directories, and its encoding.
        await call.work.take(2 * MAX_PAGE_BYTES)
        for await (const step of walkDirectories(blobs, caller, [root])) {
          if (call.interruption) throw call.interruption
          if (!step && passed === 0) throw NOT_FOUND
          if (step && !step.whole) continue
          if (++passed <= skipped || !step?.whole) continue
          const { bytes } = step.whole
          const isFull =
            directories.length === request.pageSize || pageBytes + bytes.length > MAX_PAGE_BYTES
          if (isFull && directories.length > 0) {
            await call.send({ directories, nextPageToken: String(passed - 1) })
            directories = []
            pageBytes = 0
          }
          directories.push(bytes)
          pageBytes += bytes.length
          call.sentBytes += bytes.length
        }
        await call.send({ directories })
        return undefined
      },
    }),
  ]
}
