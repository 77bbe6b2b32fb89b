import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import fs from 'node:fs'
import net from 'node:net'
import path from 'node:path'
import { setTimeout } from 'node:timers/promises'
import { orUndefined, SetupError } from '../../../errors.js'
import { isListening, MAX_SOCKET_PATH_BYTES } from '../../../system/socket-probe.js'
import { Layout } from '../format/layout.js'

export interface Lock {
  /** Without this file, nothing keeps another process out. */
  file: string
  release(): Promise<void>
}

class InUse extends SetupError {}

const RETRY_MS = 25

/** For the holder of the lock. On a volume that takes no file, nobody else could start either. */
export function announceStop(dir: string): void {
  orUndefined(() => fs.writeFileSync(new Layout(dir).stopNotice, ''))
}

/** `lockStore`, which waits for a server that is stopping. It calls `onWait` before it does. */
export async function lockStoreInTurn(layout: Layout, onWait?: () => void): Promise<Lock> {
  for (let tries = 0; ; tries++) {
    try {
      const lock = await lockStore(layout)
      fs.rmSync(layout.stopNotice, { force: true })
      return lock
    } catch (error) {
      if (!(error instanceof InUse) || !fs.existsSync(layout.stopNotice)) throw error
    }
    if (tries === 0) onWait?.()
    // At random, since two that try at the same moment both fail.
    await setTimeout(RETRY_MS * (0.5 + Math.random()))
  }
}

/**
 * Claims a store for this process.
 *
 * The claim is a listening Unix socket in the folder. The kernel ends it with the process, and it
 * is seen from other containers that mount the volume, where a process id would mean nothing.
 * Each claimant listens before it looks for others, so two can never both succeed.
 */
export async function lockStore(layout: Layout): Promise<Lock> {
  fs.mkdirSync(layout.lockDir, { recursive: true })
  const { dir, close } = openLockDir(layout)
  const ownName = `${randomBytes(4).toString('hex')}.sock`
  const file = `${layout.lockDir}/${ownName}`
  const server = net.createServer((socket) => socket.destroy()).unref()
  const release = async (): Promise<void> => {
    await new Promise((resolve) => server.close(resolve))
    close()
  }

  try {
    await once(server.listen({ path: `${dir}/${ownName}`, writableAll: true }), 'listening')
    for (const stale of await staleClaims(layout, dir, ownName)) fs.rmSync(stale, { force: true })
    return { file, release }
  } catch (error) {
    await release()
    throw error
  }
}

/** For a reader that cannot make a claim of its own. */
export async function checkUnclaimed(layout: Layout): Promise<void> {
  if (!fs.existsSync(layout.lockDir)) return
  const { dir, close } = openLockDir(layout)
  await staleClaims(layout, dir).finally(close)
}

/** A socket's path is short. Linux offers a short way into any folder, and elsewhere a link is one. */
function openLockDir({ lockDir }: Layout): { dir: string; close(): void } {
  if (fs.existsSync('/proc/self/fd')) {
    const fd = fs.openSync(lockDir, 'r')
    return { dir: `/proc/self/fd/${fd}`, close: () => fs.closeSync(fd) }
  }
  if (Buffer.byteLength(`${lockDir}/12345678.sock`) <= MAX_SOCKET_PATH_BYTES) {
    return { dir: lockDir, close() {} }
  }
  const link = `/tmp/aria-cache-lock-${randomBytes(12).toString('hex')}`
  fs.symlinkSync(path.resolve(lockDir), link)
  return { dir: link, close: () => fs.rmSync(link, { force: true }) }
}

/** The sockets of processes that have ended. It throws if another's is still listening. */
async function staleClaims(layout: Layout, dir: string, ownName?: string): Promise<string[]> {
  const names = fs.readdirSync(dir).filter((name) => name !== ownName && name.endsWith('.sock'))
  const sockets = names.map((name) => `${dir}/${name}`)
  if (!(await Promise.all(sockets.map(isListening))).includes(true)) return sockets
  throw new InUse(
    `${layout.root} is in use by another aria-cache process. Stop it or choose another folder.`,
  )
}
