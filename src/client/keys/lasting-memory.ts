import { LRUCache } from 'lru-cache'
import type { Kept } from './file-hashes.js'
import { Memory } from './memory.js'

/** For a process that runs many commands. One that runs a single command is spared loading lru-cache. */
export function lastingMemory(): Memory {
  return new Memory(
    <Value>(maxSize: number, sizeCalculation: (value: Value) => number = () => 1) =>
      new LRUCache<string, Value & {}>({ maxSize, sizeCalculation }) as Kept<Value>,
  )
}
