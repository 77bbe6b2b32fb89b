/** Notes what the calls that name a build have done. */
import type { BuildCapture } from '../../builds/capture/capture.js'
import { METADATA_HEADER, metadataIn } from '../../builds/capture/request-metadata.js'
import type { Origin } from '../../builds/capture/traffic-buffer.js'
import type { ActionNotes, Caller } from '../../cache/caller.js'
import type { Digest } from '../../content/digest.js'
import { ByteStream } from '../../proto/generated/bytestream.js'
import { ActionCache, ContentAddressableStorage } from '../../proto/generated/remote-execution.js'
import type { Call, Method } from '../../routing/grpc/call.js'
import { NOT_FOUND } from '../../routing/grpc/status.js'

/** A call that was admitted, and whose handler is done. */
interface Ended extends Origin {
  caller: Caller
  call: Call
  notes: ActionNotes
  /** The handler has checked it, if it has come to a result. */
  action: Digest | undefined
  error: unknown
}

type Watcher = (ended: Ended, capture: BuildCapture) => void

const watchLookup: Watcher = (ended, { traffic }) => {
  const { action, notes, error } = ended
  if (action && !error) traffic.addHit(ended, action.hash, notes.durationMs)
  else if (action && error === NOT_FOUND)
    traffic.addAction(ended, action.hash, { lookup: notes.isIncomplete ? 'incomplete' : 'miss' })
}

const watchUpdate: Watcher = (ended, capture) => {
  const { metadata, identity, caller, call, action, notes, error } = ended
  if (!action || (error && !notes.varies)) return
  const { durationMs: ranMs, varies } = notes
  capture.traffic.addAction(ended, action.hash, {
    isStored: !error,
    varies,
    ranMs,
  })
  // Without the call, whose request may be large.
  if (call.may('read', caller.namespace))
    capture.readCommand({ metadata, identity, caller }, action, caller)
}

const watchBytes: Watcher = (ended, { traffic }) => {
  const { call, metadata } = ended
  if (call.sentBytes + call.receivedBytes > 0 && !metadata.isForEvents)
    traffic.addBytes(ended, call)
}

const WATCHERS: Record<string, Watcher> = {
  [ActionCache.GetActionResult.path]: watchLookup,
  [ActionCache.UpdateActionResult.path]: watchUpdate,
  [ByteStream.Read.path]: watchBytes,
  [ByteStream.Write.path]: watchBytes,
  [ContentAddressableStorage.BatchReadBlobs.path]: watchBytes,
  [ContentAddressableStorage.BatchUpdateBlobs.path]: watchBytes,
}

/** Without `capture`, only an update is looked at, so that a conflict is reported with its target. */
export function watched(method: Method, capture: BuildCapture | undefined): Method {
  const watch = WATCHERS[method.path]
  if (!watch || (!capture && watch !== watchUpdate)) return method
  return {
    ...method,
    handle(request, call) {
      const metadata = metadataIn(call.header(METADATA_HEADER))
      if (!metadata) return method.handle(request, call)
      const notes: ActionNotes = { target: metadata.target || undefined }
      call.notes = notes
      const end = (error: unknown): void => {
        const { caller, identity } = call
        const action = (request as { actionDigest?: Digest } | undefined)?.actionDigest
        if (capture && caller && identity)
          watch({ metadata, identity, caller, call, notes, action, error }, capture)
      }
      const handling = method.handle(request, call)
      // Beside the answer, which so takes no further step.
      handling.then(() => end(undefined), end)
      return handling
    },
  }
}
