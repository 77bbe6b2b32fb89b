import t from 'tap'
import { Thread } from '../../dist/concurrency/calls/thread.js'
import { CacheError } from '../../dist/errors.js'
import { calledService } from '../support/called-service.js'
import { overPipe } from '../support/channels.js'
import { MIB, seeded } from '../support/data.js'

function inThread(t, options) {
  const program = new URL('../support/called-service.js', import.meta.url)
  const thread = new Thread(program, { job: 'tests', ...options })
  t.teardown(() => thread.close())
  return thread
}

const TRANSPORTS = { 'over a pipe': (t) => overPipe(t, calledService()), 'in a thread': inThread }

for (const [where, connect] of Object.entries(TRANSPORTS)) {
  t.test(
    `${where}, calls of any size begin in order, with their arguments as they were`,
    async (t) => {
      const { calls } = await connect(t)
      const bytesOf = (n) => seeded(n, n % 50 === 0 ? 3 * MIB : n)
      const echoes = Array.from({ length: 200 }, (_, n) => {
        const bytes = bytesOf(n)
        const echo = calls.echo(n, bytes)
        bytes.fill(0)
        return echo
      })
      t.ok((await Promise.all(echoes)).every((bytes, n) => bytes.equals(bytesOf(n))))
      t.same(await calls.begun(), [...echoes.keys()])
    },
  )

  t.test(
    `${where}, a function among the arguments can be called until the call ends`,
    async (t) => {
      const { calls } = await connect(t)
      t.equal(await calls.twice(async (n) => 2 * n), 4)
      await t.rejects(calls.callKept(), /its call has ended/)
      const own = new RangeError('its own')
      t.equal(await calls.twice(() => Promise.reject(own)).catch((error) => error), own)
    },
  )

  t.test(`${where}, errors keep their code, and the end fails open and later calls`, async (t) => {
    const link = await connect(t)
    const { calls } = link
    const refusal = await calls.refuse().catch((error) => error)
    t.ok(refusal instanceof CacheError && refusal.code === 'no-room')
    t.notOk((await calls.crash().catch((error) => error)) instanceof CacheError)
    const open = calls.never()
    void link.close()
    await t.rejects(open, { code: 'unavailable' })
    await t.rejects(calls.refuse(), { code: 'unavailable' })
  })
}

t.test('a thread that dies fails its calls, with its own error if memory ran out', async (t) => {
  const options = {
    resourceLimits: { maxOldGenerationSizeMb: 16, maxYoungGenerationSizeMb: 4 },
    outOfMemory: () => new CacheError('too-large', 'too much'),
  }
  const [exiting, growing] = [inThread(t, options), inThread(t, options)]
  await t.rejects(exiting.calls.exit(), { code: 'unavailable', message: /thread for tests/ })
  await t.rejects(growing.calls.fillHeap(), { code: 'too-large' })
  t.same([exiting.isOpen, growing.isOpen], [false, false])
})
