/** Starts an action, and follows it to its end. */

import { setTimeout } from 'node:timers/promises'
import type { Digest } from '../../../content/digest.js'
import { DIGEST_FUNCTION_NUMBERS } from '../../../content/reapi.js'
import { backoffMs } from '../../../net/retry.js'
import { type Operation, Operations } from '../../../proto/generated/longrunning.js'
import {
  type ActionResult,
  ExecuteResponse,
  Execution,
} from '../../../proto/generated/remote-execution.js'
import { PreconditionFailure } from '../../../proto/generated/rpc.js'
import { type Asking, received } from './channel.js'
import type { HashFunction } from './digests.js'
import type { Executor } from './executor.js'
import { checkStatus, hasCode, type RpcError } from './rpc-error.js'

/** Together they last two to four seconds. */
const [MAX_PAUSES, FIRST_PAUSE_MS] = [5, 120]
/** A call that has lasted so long was cut off by something on the way, such as a load balancer. */
const HEALTHY_CALL_MS = 1000
const CANCEL_WITHIN_MS = 500

/** The executor's own cache of results is not consulted. */
export async function execute(
  executor: Executor,
  action: Digest,
  hashFunction: HashFunction,
  asking: Asking,
): Promise<ActionResult> {
  const start = {
    instanceName: executor.instance,
    skipCacheLookup: true,
    actionDigest: action,
    digestFunction: DIGEST_FUNCTION_NUMBERS[hashFunction],
  }
  let name = ''
  let done: Operation | undefined
  try {
    for (let failures = 0; !done; failures++) {
      const sinceMs = performance.now()
      const isWaiting = name !== ''
      const states = isWaiting
        ? executor.channel.call(Execution.WaitExecution, [{ name }], asking)
        : executor.channel.call(Execution.Execute, [start], asking)
      let failure: unknown = new Error('it ended the call before the action')
      try {
        for await (const state of states) {
          name = state.name || name
          if (state.done) done = state
        }
      } catch (error) {
        failure = error
        // It has been restarted, or has dropped an action that nobody was waiting for.
        if (isWaiting && hasCode(error, 'NOT_FOUND', 'UNIMPLEMENTED')) name = ''
        else if (!done && !hasCode(error, 'UNAVAILABLE')) throw error
      }
      if (done) break
      if (performance.now() - sinceMs > HEALTHY_CALL_MS) failures = 0
      if (failures >= MAX_PAUSES) throw failure
      await setTimeout(backoffMs(FIRST_PAUSE_MS, failures), undefined, asking)
    }
  } finally {
    if (name && !done && asking.signal.aborted) await cancel(executor, name)
  }
  checkStatus(done.error)
  const { status, result } = received(ExecuteResponse, done.response?.value)
  checkStatus(status)
  if (!result) throw new Error('it gave no result')
  return result
}

/** Not every executor can. */
async function cancel(executor: Executor, name: string): Promise<void> {
  const asking = { signal: AbortSignal.timeout(CANCEL_WITHIN_MS) }
  await executor.ask(Operations.CancelOperation, () => [{ name }], asking).catch(() => {})
}

/** The hashes of the inputs that an error says are missing. */
export function missingInputsIn({ details }: RpcError): string[] {
  return details
    .filter(({ typeUrl }) => typeUrl.endsWith('/google.rpc.PreconditionFailure'))
    .flatMap(({ value }) => received(PreconditionFailure, value).violations)
    .filter(({ type }) => type === 'MISSING')
    .flatMap(({ subject }) => /([\da-f]+)\/\d+$/.exec(subject)?.[1] ?? [])
}
