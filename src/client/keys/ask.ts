import { once } from 'node:events'
import fs from 'node:fs'
import os from 'node:os'
import { within } from '../../concurrency/patience.js'
import { messageOf } from '../../errors.js'
import { readUpTo } from '../../net/bounded-read.js'
import { Uncacheable } from '../uncacheable.js'

export interface Reply {
  isSuccess: boolean
  stdout: Buffer
  stderr: string
}

export interface Asking {
  cwd: string
  env: Readonly<Record<string, string | undefined>>
  /** The name that the program is called by, if that is not its path. */
  argv0?: string
  timeoutMs?: number
}

const MAX_REPLY_BYTES = 256 * 1024 * 1024

/** What a short command prints, whether or not it succeeds. */
export async function ask(
  program: string,
  args: readonly string[],
  { cwd, env, argv0, timeoutMs = 10_000 }: Asking,
): Promise<Reply> {
  const { spawn } = await import('node:child_process')
  const child = spawn(program, args, { cwd, env, argv0, stdio: ['ignore', 'pipe', 'pipe'] })
  const fail = (why: string) => Promise.reject(new Error(why))
  const read = async (stream: AsyncIterable<Buffer>): Promise<Buffer> =>
    (await readUpTo(stream, MAX_REPLY_BYTES)) ?? fail('it printed too much')
  try {
    const ending = Promise.all([once(child, 'close'), read(child.stdout), read(child.stderr)])
    const [[code], stdout, stderr] = await within(timeoutMs, ending, () =>
      fail('it did not answer'),
    )
    return { isSuccess: code === 0, stdout, stderr: String(stderr) }
  } catch (error) {
    child.kill('SIGKILL')
    throw new Uncacheable(`${program} could not be asked what it does (${messageOf(error)})`)
  }
}

export function makeTemporaryFolder(): string {
  return fs.realpathSync.native(fs.mkdtempSync(`${os.tmpdir()}/aria-cache-`))
}

export async function inTemporaryFolder<Result>(
  work: (dir: string) => Promise<Result>,
): Promise<Result> {
  const dir = makeTemporaryFolder()
  try {
    return await work(dir)
  } finally {
    fs.rmSync(dir, { recursive: true, force: true })
  }
}
