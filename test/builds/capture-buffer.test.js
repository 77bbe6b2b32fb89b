import t from 'tap'
import { reportsOf } from '../../dist/builds/capture/reports.js'
import { TrafficBuffer } from '../../dist/builds/capture/traffic-buffer.js'
import { MIB, sha256 } from '../support/data.js'

const originOf = (name, buildId, target = '//:a') => ({
  metadata: { buildId, target, mnemonic: 'Genrule' },
  identity: { name, grants: { read: ['*'] } },
  caller: { name, namespace: '', fallbacks: [] },
})
const reportsIn = (buffer, isBusy) => buffer.take(isBusy).flatMap((build) => [...reportsOf(build)])

t.test(
  'a full buffer drops the traffic of the credential that has filled it, and says so',
  async (t) => {
    let drops = 0
    const buffer = new TrafficBuffer({ waiting() {}, dropped: () => drops++ })
    const facts = { args: ['x'.repeat(MIB / 4)], env: [], platform: [], output: '', inputRoot: '' }
    for (let n = 0; n < 100; n++)
      buffer.addAction(originOf('greedy', 'a'), sha256(`${n}`), { facts })
    buffer.addAction(originOf('greedy', 'b'), sha256('b'), { facts })
    buffer.addAction(originOf('other', 'c'), sha256('c'), { facts })
    const reports = reportsIn(buffer)
    t.ok(reports.every(({ length }) => length < MIB))
    const parsed = reports.map((text) => JSON.parse(text))
    t.equal(parsed.flatMap(({ actions }) => actions).length + drops, 102)
    const arePartial = Object.fromEntries(parsed.map((one) => [one.sender.buildId, one.isPartial]))
    t.same(arePartial, { a: true, b: true, c: false })
  },
)

t.test('all hits count at once, and their actions follow bit by bit, each once', async (t) => {
  const buffer = new TrafficBuffer({ waiting() {}, dropped: () => t.fail() })
  for (const buildId of ['a', 'b'])
    for (let n = 0; n < 3000; n++)
      buffer.addHit(originOf('dev', buildId), `${n}`.padStart(64, '0'), 2)
  const take = (isBusy) => reportsIn(buffer, isBusy).map((text) => JSON.parse(text))
  const first = take(true)
  t.has(
    first.flatMap(({ figures }) => figures),
    Array(2).fill({ hits: 3000, savedMs: 6000 }),
  )
  const actionsIn = (reports) =>
    reports.flatMap(({ actions }) => actions.map(({ action }) => action))
  t.equal(actionsIn(first).length, 100)
  const all = actionsIn([...first, ...take(), ...take()])
  t.equal(new Set(all).size, 3000)
  t.ok(all.length < 3100, 'but for those that have shared a slot')
  t.same(take(), [])
})
