import { SEED, seeded } from './data.js'

/** Returns a function that gives whole numbers below a bound: the same ones for the same SEED. */
export function chance(label) {
  let draws = 0
  return (bound) => seeded(`${SEED} ${label} ${draws++}`, 6).readUIntLE(0, 6) % bound
}
