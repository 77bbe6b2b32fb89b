import t from 'tap'
import { yieldIfBusy } from '../../dist/concurrency/pacing.js'

t.test('many paced tasks share one slice of each turn, and all finish', async (t) => {
  const stepsByTurn = [0]
  let isDone = false
  const task = async () => {
    for (let step = 0; step < 3; step++) {
      await yieldIfBusy()
      for (const endMs = performance.now() + 1; performance.now() < endMs; );
      stepsByTurn[stepsByTurn.length - 1]++
    }
  }
  const countTurns = () => isDone || (stepsByTurn.push(0) && setImmediate(countTurns))
  const tasks = []
  for (let n = 0; n < 40; n++) {
    tasks.push(task())
    await undefined
  }
  setImmediate(countTurns)
  await Promise.all(tasks)
  isDone = true
  t.equal(
    stepsByTurn.reduce((sum, steps) => sum + steps),
    120,
  )
  t.ok(Math.max(...stepsByTurn) < 20, `${stepsByTurn}`)
})
