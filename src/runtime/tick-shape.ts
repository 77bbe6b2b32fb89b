import { executionAsyncResource } from 'node:async_hooks'
import { mayTake } from './shortcuts.js'

const kept: object[] = []

/**
 * `process.nextTick` makes an object with computed keys. If a full collection finds none of those
 * alive, V8 drops their shape, and then makes each later one the slow way, for good. That takes a
 * tenth of a small request's time. So one is kept alive. Call it before loading much code.
 */
export function keepTickShape(): void {
  if (mayTake('tick-shape')) process.nextTick(() => kept.push(executionAsyncResource()))
}
