/** What the tests of calls talk to, over a pipe or as a thread's program. */
import { isMainThread } from 'node:worker_threads'
import { serveInThread } from '../../dist/concurrency/calls/thread.js'
import { CacheError } from '../../dist/errors.js'

export function calledService() {
  const begun = []
  let kept
  return {
    async echo(n, bytes) {
      begun.push(n)
      return bytes
    },
    begun: async () => begun,
    async twice(double) {
      kept = double
      return double(await double(1))
    },
    callKept: () => kept(1),
    refuse: () => Promise.reject(new CacheError('no-room', 'full')),
    crash: () => Promise.reject(new TypeError('a bug')),
    never: () => new Promise(() => {}),
    exit: async () => process.exit(),
    async fillHeap() {
      for (let n = 0; n < 10_000_000; n++) begun.push({ n })
    },
  }
}

if (!isMainThread) serveInThread(calledService())
