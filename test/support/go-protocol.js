// The go command's side of GOCACHEPROG.
import fs from 'node:fs'
import { BIN } from './client.js'
import { eventually, sha256 } from './data.js'
import { launch } from './servers.js'

export const base64 = (hex) => Buffer.from(hex, 'hex').toString('base64')

/** Speaks to the command as the go command does. */
export function startGo(env) {
  const started = launch(process.execPath, [BIN, 'go'], { env, stdio: 'pipe' })
  const answerTo = (ID) =>
    eventually(`it answers ${ID}`, () =>
      started.stdout
        .split('\n')
        .slice(0, -1)
        .map((line) => JSON.parse(line))
        .find((one) => one.ID === ID),
    )
  let lastId = 0
  const ask = (request, body) => {
    started.child.stdin.write(`${JSON.stringify({ ID: ++lastId, ...request })}\n\n`)
    if (body?.length) started.child.stdin.write(`"${body.toString('base64')}"\n`)
    return answerTo(lastId)
  }
  const get = (action) => ask({ Command: 'get', ActionID: base64(sha256(action)) })
  return {
    started,
    answerTo,
    get,
    read: async (action) => {
      const { Miss, DiskPath } = await get(action)
      return Miss ? undefined : fs.readFileSync(DiskPath)
    },
    put: (action, body, OutputID = base64(sha256(body))) =>
      ask(
        {
          Command: 'put',
          ActionID: base64(sha256(action)),
          OutputID,
          BodySize: body.length || undefined,
        },
        body,
      ),
    close: () => ask({ Command: 'close' }).then(() => started.exited),
  }
}
