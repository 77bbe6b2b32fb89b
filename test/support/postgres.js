import fs from 'node:fs'
import pg from 'pg'
import { freePort } from './http.js'
import { succeed } from './servers.js'

const DEBIAN = '/usr/lib/postgresql'
const version = fs.existsSync(DEBIAN) && fs.readdirSync(DEBIAN).sort().at(-1)
const BIN = `${DEBIAN}/${version}/bin`
const NOBODY = 65534

export const needsPostgres = {
  skip: !process.env.CI && !fs.existsSync(`${BIN}/initdb`) && "it needs Debian's postgresql",
}

/** A server of the test's own. `newDatabase` gives the URL of a user who owns only that database. */
export async function startPostgres(t) {
  const dir = fs.mkdtempSync('/tmp/aria-postgres-')
  // It refuses to run as root.
  const user = process.geteuid() === 0 ? { uid: NOBODY, gid: NOBODY } : {}
  if (user.uid) fs.chownSync(dir, NOBODY, NOBODY)
  const port = await freePort()
  const tool = (name, ...args) =>
    succeed(`${BIN}/${name}`, ['-D', dir, ...args], { ...user, cwd: dir })
  await tool('initdb', '--no-sync', '--auth=trust', '--username=admin', '--encoding=UTF8')
  const rules = ['admin trust', '+with_password scram-sha-256', 'all trust']
  const lines = rules.map((rule) => `host all ${rule.replace(' ', ' 127.0.0.1/32 ')}\n`)
  fs.writeFileSync(`${dir}/pg_hba.conf`, lines.join(''))
  const settings = `-p ${port} -c listen_addresses=127.0.0.1 -c unix_socket_directories= -c fsync=off`
  const start = () => tool('pg_ctl', '-l', `${dir}/log`, '-o', settings, 'start')
  const stop = () => tool('pg_ctl', '-m', 'immediate', 'stop')
  await start()
  t.teardown(async () => {
    if (fs.existsSync(`${dir}/postmaster.pid`)) await stop()
    fs.rmSync(dir, { recursive: true })
  })
  async function asAdmin(...statements) {
    const admin = new pg.Client(`postgres://admin@127.0.0.1:${port}/postgres`)
    await admin.connect()
    for (const statement of statements) await admin.query(statement)
    await admin.end()
  }
  let count = 0
  return {
    port,
    start,
    stop,
    asAdmin,
    async newDatabase() {
      const name = `cache${++count}`
      await asAdmin(`create user ${name}`, `create database ${name} owner ${name}`)
      return `postgres://${name}@127.0.0.1:${port}/${name}`
    },
    /** A user who has to give this password, with a database of the same name. */
    addUser: (name, password) =>
      asAdmin(
        'create role with_password',
        `create user "${name}" password '${password}' in role with_password`,
        `create database "${name}" owner "${name}"`,
      ),
    /** Like `newDatabase`, with only a schema, which takes far less time. */
    async newSchema() {
      const name = `cache${++count}`
      await asAdmin(`create user ${name}; create schema authorization ${name}`)
      return `postgres://${name}@127.0.0.1:${port}/postgres`
    },
  }
}
