import t from 'tap'
import { Allowance } from '../../dist/concurrency/sharing/allowance.js'
import { Loan } from '../../dist/concurrency/sharing/loan.js'
import { Work } from '../../dist/concurrency/sharing/work.js'

const turn = () => new Promise(setImmediate)

function budget(options = { ceiling: 140 }) {
  const memory = new Allowance({ limit: 100, refusal: 'full', ...options })
  const ended = []
  const start = (credential, connection = 0, name = credential) => {
    const work = new Work(memory, connection, credential)
    work.onGiveWay = () => {
      ended.push(name)
      work.release()
    }
    return work
  }
  return { memory, start, ended }
}

t.test('a claim waits for room, and the credential that holds least comes first', async (t) => {
  const { memory, start } = budget()
  const holders = [start('a'), start('a'), start('b', 1)]
  for (const [n, bytes] of [40, 30, 30].entries()) t.equal(holders[n].take(bytes), undefined)
  const granted = []
  const late = [start('a'), start('c', 2)]
  for (const work of late) work.take(30).then(() => granted.push(work.credential))
  for (const n of [2, 1]) {
    holders[n].release()
    await turn()
  }
  t.same(granted, ['c', 'a'])
  for (const work of [holders[0], ...late]) work.release()
  t.same([memory.used, memory.ledger.shares, memory.ledger.byCredential()], [0, [], {}])
})

t.test('the longest stalled work of the heaviest gives way, and no more than that', async (t) => {
  const { start, ended } = budget()
  const stalls = { active: undefined, brief: 200, long: 9000 }
  for (const [name, ms] of Object.entries(stalls)) {
    const work = start('heavy', 0, name)
    work.take(25)
    work.stalledSinceMs = ms && performance.now() - ms
  }
  const bystander = start('light', 1)
  bystander.take(25)
  bystander.stalledSinceMs = performance.now() - 60_000
  await start('new', 2).take(20)
  t.same(ended, ['long'])
})

t.test('without a ceiling, whoever holds most is refused and takes nothing', async (t) => {
  const { start, ended } = budget({})
  for (const work of [start('a'), start('a'), start('b', 1)]) {
    work.take(33)
    work.stalledSinceMs = performance.now() - 60_000
  }
  await t.rejects(start('a').take(10), { code: 'unavailable', message: 'full' })
  t.same(ended, [])
})

t.test('work that all waits for more gets through one by one', async (t) => {
  const { memory, start, ended } = budget()
  const works = Array.from({ length: 10 }, () => start('a'))
  for (const work of works) work.take(10)
  let mostUsed = 0
  const finish = async (work) => {
    await work.take(25)
    mostUsed = Math.max(mostUsed, memory.used)
    await turn()
    work.release()
  }
  await Promise.all(works.map(finish))
  t.same([ended, mostUsed, memory.used], [[], 125, 0])
})

t.test('what arrives beyond the ceiling ends the heaviest at once', async (t) => {
  const { memory, start, ended } = budget()
  for (let n = 0; n < 13; n++) start('flood').setArrived(10)
  start('light', 1).setArrived(15)
  t.same([ended, memory.used], [['flood', 'flood'], 125])
})

t.test('a wait ends with its client, and a reservation covers later steps', async (t) => {
  const { memory, start } = budget()
  const [holder, waiter] = [start('a'), start('a')]
  holder.reserve(100)
  const waiting = waiter.take(50)
  t.equal(holder.take(60), undefined)
  waiter.interrupt()
  await t.rejects(waiting, /has left/)
  holder.cover(10)
  t.equal(memory.used, 60)
})

t.test(
  'loans leave some for other connections and credentials, and end when it is tight',
  async (t) => {
    const { memory, start } = budget({ limit: 240, ceiling: 300 })
    const loans = [start('a', 0), start('a', 0), start('a', 1), start('b', 2), start('c', 3)].map(
      (work) => new Loan(work),
    )
    for (const loan of loans) loan.resize(loan.availableBytes)
    t.same(
      loans.map(({ bytes }) => bytes),
      [40, 0, 20, 30, 0],
    )
    t.notOk(memory.isTight)
    t.equal(start('d', 4).take(31), undefined)
    t.equal(loans[0].availableBytes, 0)
    for (const loan of loans) loan.resize(0)
    t.equal(memory.used, 31)
  },
)
