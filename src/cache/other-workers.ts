import { KeyedMutex } from '../concurrency/keyed-mutex.js'
import type { Peers } from '../cluster/cache/cache-calls.js'

/** Runs a task while no other for that key runs in any worker. */
export type InTurn = <Result>(key: string, task: () => Promise<Result>) => Promise<Result>

export function turnsAmong(peers: Peers | undefined): InTurn {
  const mutex = new KeyedMutex()
  return async <Result>(key: string, task: () => Promise<Result>) => {
    if (!peers) return mutex.run(key, task)
    // The result stays in this process.
    let result!: Result
    await peers.inTurn(key, async () => {
      result = await task()
    })
    return result
  }
}
