import fc from 'fast-check'
import t from 'tap'
import { cases } from './data.js'

/** A test that `check` does not throw for any of many seeded, generated arguments. */
export function property(name, arbitraries, check, runs = 300) {
  const holds = fc.asyncProperty(...arbitraries, async (...values) => {
    await check(...values)
  })
  t.test(name, (t) => t.resolves(fc.assert(holds, cases(runs))))
}

/** Up to four changes to some bytes: at a place, so many are taken out and others put in. */
export const edits = fc.array(fc.tuple(fc.nat(), fc.nat(4), fc.uint8Array({ maxLength: 4 })), {
  maxLength: 4,
})

export function mutated(bytes, changes) {
  return changes.reduce((before, [place, removed, added]) => {
    const at = place % (before.length + 1)
    return Buffer.concat([before.subarray(0, at), added, before.subarray(at + removed)])
  }, bytes)
}
