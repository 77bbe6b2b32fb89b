import { walkDirectories } from '../../cache/directory-walk.js'
import { checkedDigest, type DigestMessage } from '../../content/reapi.js'
import { yieldIfBusy } from '../../pacing.js'
import type { Services } from '../services.js'
import type { Addressed } from './arguments.js'
import type { Method } from './call.js'
import { invalid, NOT_FOUND } from './status.js'

const MAX_PAGE_BYTES = 1024 * 1024
const DIGESTS_PER_PART = 500

interface TreeRequest extends Addressed {
  rootDigest: DigestMessage | null
  pageSize: number
  pageToken: string
}

export function casMethods({ cache: { blobs } }: Services): Method[] {
  return [
    {
      name: 'FindMissingBlobs',
      access: 'any',
      kind: 'cas',
      async handle(request: Addressed & { blobDigests: DigestMessage[] }, call) {
        const { caller } = call.admit(request)
        const parts: Buffer[] = []
        for (let at = 0; at < request.blobDigests.length; at += DIGESTS_PER_PART) {
          if (at > 0) await yieldIfBusy()
          if (call.interruption) throw call.interruption
          const digests = request.blobDigests.slice(at, at + DIGESTS_PER_PART).map(checkedDigest)
          parts.push(call.encode({ missingBlobDigests: await blobs.missing(caller, digests) }))
        }
        return parts
      },
    },
    {
      name: 'GetTree',
      access: 'read',
      kind: 'cas',
      async handle(request: TreeRequest, call) {
        const { caller } = call.admit(request)
        if (request.pageSize < 0 || !/^\d{0,15}$/.test(request.pageToken))
          throw invalid('page_size or page_token is not valid')
        // A token is the number of directories that the walk had passed.
        const skipped = Number(request.pageToken)
        let [passed, pageBytes] = [0, 0]
        let directories: Buffer[] = []
        const root = checkedDigest(request.rootDigest)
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
    },
  ]
}
