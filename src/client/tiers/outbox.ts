import { spawn } from 'node:child_process'
import type { Digest } from '../../content/digest.js'
import { writeAtomically } from '../../system/atomic-file.js'
import { namesIn } from '../../system/if-there.js'
import { PACKAGE_DIR } from '../../version.js'
import type { MarkHeaders } from '../builds/build-mark.js'
import type { LocalCache } from './local-cache.js'
import { isLocked } from './lock.js'
import type { Remote } from './remote-cache.js'
import { remoteId } from './remote-health.js'

/**
 * Something to tell the server. The messages go in order, and only once all the blobs are there.
 */
export interface Job {
  blobs: Digest[]
  messages: { method: 'PUT' | 'POST'; route: string; body: string }[]
  /** Nobody needs to hear if it fails. */
  isOptional?: boolean
  mark?: MarkHeaders
}

/** What the background process is to do. It travels in a variable, so no token reaches the disk. */
export interface Chores {
  dir: string
  maxBytes: number
  remote?: Remote
  cleanUp: boolean
}

export const CHORES_VARIABLE = 'ARIA_CACHE_BACKGROUND_CHORES'

/**
 * The jobs that wait for one remote. They are files, so they outlive the command that made them.
 */
export class Outbox {
  readonly dir: string
  readonly lockFile: string

  constructor(local: LocalCache, id: string) {
    this.dir = `${local.base}/outbox/${id}`
    this.lockFile = `${local.base}/locks/outbox-${id}`
  }

  static of(local: LocalCache, remote: Remote): Outbox {
    return new Outbox(local, remoteId(remote))
  }

  static all(local: LocalCache): Outbox[] {
    return namesIn(`${local.base}/outbox`).map((id) => new Outbox(local, id))
  }

  add(job: Job): void {
    const name = `${Date.now()}-${process.pid}-${Math.random().toString(36).slice(2)}.json`
    writeAtomically(`${this.dir}/${name}`, JSON.stringify(job))
  }

  /** Oldest first. */
  jobFiles(): string[] {
    return namesIn(this.dir)
      .filter((name) => name.endsWith('.json'))
      .sort()
      .map((name) => `${this.dir}/${name}`)
  }

  get isBeingSent(): boolean {
    return isLocked(this.lockFile)
  }
}

/** Starts a process that outlives this one, and holds none of its streams. */
export function startInBackground(chores: Chores): void {
  spawn(process.execPath, [`${PACKAGE_DIR}/dist/client/tiers/background.js`], {
    cwd: chores.dir,
    env: { ...process.env, [CHORES_VARIABLE]: JSON.stringify(chores) },
    detached: true,
    stdio: 'ignore',
  })
    .on('error', () => {}) // The jobs stay in the outbox, for the next run or for `flush`.
    .unref()
}
