import t from 'tap'
import { Link } from '../../../dist/server/http2/link.js'
import { KIB, MIB } from '../../support/data.js'

function linkOf(t, roundTripMs) {
  const state = { nowMs: 0, pings: 0 }
  t.capture(performance, 'now', () => state.nowMs)
  const link = new Link(() => state.pings++)
  state.nowMs += roundTripMs
  link.noteAnswer()
  return { link, state }
}

t.test('a window that is used up in each round trip grows to its limit', async (t) => {
  const { link, state } = linkOf(t, 80)
  const windows = [512 * KIB]
  for (let round = 0; round < 3; round++) {
    link.noteTaken(windows.at(-1))
    windows.push(link.windowFor(1))
    state.nowMs += 80
  }
  t.same(windows, [512 * KIB, 2 * MIB, 8 * MIB, 8 * MIB])
  t.equal(link.windowFor(12), 2 * MIB, 'uploads divide the limit of their connection')
})

t.test('a thin link or a slow reader earns no more by going on', async (t) => {
  const { link, state } = linkOf(t, 80)
  for (let step = 0; step < 1000; step++) {
    link.noteTaken(10 * KIB)
    state.nowMs += 10
  }
  t.equal(link.windowFor(1), 4 * 80 * KIB)
})

t.test('the estimate halves in each second of a pause', async (t) => {
  const { link, state } = linkOf(t, 80)
  link.noteTaken(MIB)
  state.nowMs += 2 * 80 + 2000
  t.equal(link.windowFor(1), MIB)
})

t.test('a short link gets no window and no ping', async (t) => {
  const { link, state } = linkOf(t, 1)
  link.noteTaken(8 * MIB)
  t.same([link.windowFor(1), state.pings], [0, 0])
})

t.test('pings become rare, and a late answer does not make a link longer', async (t) => {
  const { link, state } = linkOf(t, 10)
  for (let step = 0; step < 600; step++) {
    link.noteTaken(100 * KIB)
    state.nowMs += 100
    link.noteAnswer()
  }
  t.equal(state.pings, 14)
  link.noteTaken(MIB)
  state.nowMs += 10
  link.noteTaken(MIB)
  t.equal(link.windowFor(1), 4 * MIB)
})
