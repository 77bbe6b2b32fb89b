import { once } from 'node:events'
import fs from 'node:fs'
import http from 'node:http'
import { eventually } from './data.js'
import { CLI, launch, ROOT } from './servers.js'

export const HELPER =
  ROOT + JSON.parse(fs.readFileSync(`${ROOT}package.json`)).bin['aria-credential-helper']

/** Starts `aria-cache login`, and resolves once it has printed its `page` and `code`. */
export async function startLogin(t, url, env) {
  const started = launch(process.execPath, [CLI, 'login', url], { env })
  t.teardown(() => started.child.kill())
  const [, page, code] = await eventually('it prints a code', () => {
    if (started.child.exitCode !== null) throw new Error(started.stderr + started.stdout)
    return /^Open (\S+) and confirm the code (\S+)$/m.exec(started.stdout)
  })
  return Object.assign(started, { page, code })
}

/** What the helper says of a URI: a `token` and when it `expires`, or else `stderr`. */
export async function askHelper(uri, env) {
  const started = launch(HELPER, ['get'], { env, stdio: 'pipe' })
  started.child.stdin.end(JSON.stringify({ uri }))
  if ((await started.exited) !== 0) return { stderr: started.stderr }
  const { headers, expires } = JSON.parse(started.stdout)
  return { token: headers.Authorization[0].replace('Bearer ', ''), expires }
}

/** The variables of a job on GitHub Actions, whose tokens come from `issuer`. */
export async function githubJob(t, issuer, claims) {
  const runner = http.createServer(async ({ url }, response) => {
    const aud = new URL(url, 'http://runner').searchParams.get('audience')
    response.end(JSON.stringify({ value: await issuer.sign({ ...claims, aud }) }))
  })
  await once(runner.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => runner.close())
  return {
    ACTIONS_ID_TOKEN_REQUEST_URL: `http://127.0.0.1:${runner.address().port}/id`,
    ACTIONS_ID_TOKEN_REQUEST_TOKEN: 'runner-secret',
  }
}
