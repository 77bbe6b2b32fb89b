import { setMaxListeners } from 'node:events'
import path from 'node:path'
import { messageOf } from '../../errors.js'
import { netSettingsOf } from '../../net/settings.js'
import type { Planning } from '../keys/plan.js'
import { noteSlowness, recentTrouble } from '../tiers/remote-health.js'
import { ExecutorUnusable, Interrupted } from '../uncacheable.js'
import { Executor } from './reapi/executor.js'
import { hasCode, RpcError, Unreachable } from './reapi/rpc-error.js'
import { DEFAULT_TIMEOUT_MS, type ExecutorOptions } from './settings.js'

/** Node's timers take no more. */
const MAX_TIMER_MS = 2 ** 31 - 1

/**
 * Does some work with the executor, within the timeout and while the caller waits. One that has
 * kept a command waiting in vain is left alone for a minute. A refusal is quick, so it is not.
 */
export async function withExecutor<Result>(
  options: ExecutorOptions,
  { memory, local, caller, workspace }: Planning,
  work: (executor: Executor, signal: AbortSignal) => Promise<Result>,
): Promise<Result> {
  const { url, token, headers, platform, timeoutMs = DEFAULT_TIMEOUT_MS } = options
  const net = netSettingsOf(caller.env, workspace.cwd)
  const queue = { url: JSON.stringify([url, platform, timeoutMs]), token, net }
  const trouble = recentTrouble(local, queue)
  if (trouble) throw new Error(`the executor failed less than a minute ago: ${trouble.cause}`)

  const [caFile, certFile, keyFile] = [options.caFile, options.certFile, options.keyFile].map(
    (file) => file && path.resolve(workspace.cwd, file),
  )
  const settings = { url, token, headers, caFile, certFile, keyFile }
  const id = JSON.stringify([settings, net])
  const ending = new AbortController()
  setMaxListeners(0, ending.signal)
  const late = new RpcError('DEADLINE_EXCEEDED', `no result within ${timeoutMs / 1000} s`)
  // It also keeps the process alive, as the connection does not.
  const timer = setInterval(() => ending.abort(late), Math.min(timeoutMs, MAX_TIMER_MS))
  const stopListening = caller.onInterrupt(() =>
    ending.abort(new Interrupted('it was interrupted')),
  )
  try {
    const executor = memory.executors.get(id) ?? new Executor(settings, net)
    memory.executors.set(id, executor)
    const result = await work(executor, ending.signal)
    ending.signal.throwIfAborted()
    return result
  } catch (thrown) {
    const error: unknown = ending.signal.aborted ? ending.signal.reason : thrown
    if (error instanceof Interrupted) throw error
    memory.executors.get(id)?.forgetCapabilities()
    if (hasCode(error, 'DEADLINE_EXCEEDED')) noteSlowness(local, queue, error.message)
    const isUnusable =
      error instanceof Unreachable || hasCode(error, 'UNAUTHENTICATED', 'PERMISSION_DENIED')
    throw new (isUnusable ? ExecutorUnusable : Error)(`the executor failed: ${messageOf(error)}`)
  } finally {
    clearInterval(timer)
    stopListening()
    // Ends the transfers that have outlived a failure.
    ending.abort()
  }
}
