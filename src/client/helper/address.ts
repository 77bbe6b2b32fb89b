/** The file by which `aria-run` finds its helper. It is in a folder that only their user can enter. */
import fs from 'node:fs'
import { blake3Of } from '../../content/blake3.js'
import { draftBeside } from '../../system/atomic-file.js'
import { namesIn } from '../../system/if-there.js'
import { isPrivateFolder } from '../../system/private-folder.js'
import { identityOf, stampOf, statOrNothing } from '../keys/file-hashes.js'
import { startOf } from '../keys/tool.js'

const ABANDONED_MS = 24 * 3_600_000

/** Not from node:crypto, which would add a fifth to the helper's start. */
export function secret(): string {
  return Buffer.from(startOf('/dev/urandom', 12), 'latin1').toString('base64url')
}

export class Address {
  /** A call starts with the first, and each of our lines with the second. */
  readonly greeting = secret()
  readonly proof = secret()
  readonly #file: string
  #stamp: string | undefined

  /** Each installation has its own helper, and so has each view of the files and the network. */
  constructor(
    readonly dir: string,
    private readonly launcher: string,
  ) {
    if (!isPrivateFolder(dir))
      throw new Error(`${dir} must be a folder that only this user can enter`)
    const view = ['ns/mnt', 'ns/pid', 'ns/net', 'root'].map((name) =>
      identityOf(statOrNothing(`/proc/self/${name}`)),
    )
    this.#file = `${dir}/at-${blake3Of(launcher + view.join()).slice(0, 16)}`
  }

  /** It looks at every character, so that the time which it takes tells nothing. */
  isGreeting(text: string): boolean {
    const wrong = [...this.greeting].filter((character, at) => character !== text[at])
    return wrong.length === 0 && text.length === this.greeting.length
  }

  publish(port: number): void {
    // It stays open, which tells a launcher that the process with our id is us.
    const draft = draftBeside(this.#file)
    const fd = fs.openSync(draft, 'wx', 0o600)
    fs.writeSync(
      fd,
      `${[port, process.pid, fd, this.greeting, this.proof, this.launcher].join(' ')}\n`,
    )
    fs.renameSync(draft, this.#file)
    this.#stamp = stampOf(statOrNothing(this.#file))
    for (const file of namesIn(this.dir).map((name) => `${this.dir}/${name}`)) {
      const isAbandoned = Date.now() - (statOrNothing(file)?.mtimeMs ?? Infinity) > ABANDONED_MS
      if (isAbandoned || file.endsWith('/starting'))
        fs.rmSync(file, { recursive: true, force: true })
    }
  }

  /** A call that we have kept waiting removes the file, and then goes on without us. */
  get isPublished(): boolean {
    return stampOf(statOrNothing(this.#file)) === this.#stamp
  }

  withdraw(): void {
    if (this.isPublished) fs.rmSync(this.#file, { force: true })
  }
}
