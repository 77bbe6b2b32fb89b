import t from 'tap'
import { helperOf, LAUNCHER } from '../../support/client.js'
import { COPY, isRunning, withHelper } from '../../support/client-helper.js'
import { eventually } from '../../support/data.js'
import { launch } from '../../support/servers.js'

t.test('a dead or stuck helper is replaced, and writes nothing when it wakes', async (t) => {
  const dir = withHelper()
  await dir.run(COPY)
  const first = helperOf(dir.variables).pid
  process.kill(first, 'SIGKILL')
  t.equal((await dir.run(COPY)).outcome, 'local hit')
  await dir.run(COPY)

  const second = helperOf(dir.variables).pid
  process.kill(second, 'SIGSTOP')
  t.match(await dir.run(COPY).finally(() => dir.write({ out: 'later' })), {
    code: 0,
    outcome: 'local hit',
  })
  process.kill(second, 'SIGCONT')
  await eventually('it has ended', () => !isRunning(second))
  t.equal(String(dir.read('out')), 'later')
})

t.test('a command outlives its helper, and runs once', async (t) => {
  const dir = withHelper()
  const script = 'echo run >>runs; echo said; until [ -e go ]; do sleep 0.02; done; exit 3'
  const started = launch(LAUNCHER, ['--output', 'out', 'sh', '-c', script], {
    cwd: dir.cwd,
    env: dir.variables,
  })
  await eventually('it has spoken', () => started.stdout)
  process.kill(helperOf(dir.variables).pid, 'SIGKILL')
  dir.write({ go: '' })
  t.same(
    [await started.exited, started.stdout, started.stderr, String(dir.read('runs'))],
    [3, 'said\n', '', 'run\n'],
  )
})
