import { LogWriter } from './execution-log.js'

/**
 * Node's arguments for a program that has the package at `root` keep a log in SQLite, which takes both
 * threads and libsql's binary. It prints what became of the log.
 */
export async function recordsBuildsIn(root, dir) {
  const log = await new LogWriter().finish()
  const program = `
    import { DatabaseHost } from '${root}/dist/cluster/database/database-host.js'
    const place = { file: '${dir}/trial.sqlite', maxBytes: 2 ** 24 }
    const telemetry = { log: console, metrics: { gauge() {} } }
    const host = new DatabaseHost({ place, retentionMs: 1e6, store: { status: {} } }, telemetry)
    const sender = { buildId: 'one', credential: 'ci', namespace: '', mayWrite: true }
    await host.builds.addLog(sender, Buffer.from('${log.toString('hex')}', 'hex'))
    console.log((await host.builds.details({ readable: ['*'] }, 'one')).log)
    await host.close()`
  return ['--input-type=module', '--eval', program]
}
