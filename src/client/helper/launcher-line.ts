import fs from 'node:fs'
import type { Socket } from 'node:net'
import { removeIfThere } from '../../system/if-there.js'

const MAX_LINE_BYTES = 256

/**
 * The connection to one `aria-run`. bash reads a socket byte by byte and writes it in pieces, so
 * only short lines pass. What it is to do goes into a file, which it then runs.
 */
export class LauncherLine {
  isOpen = true
  /** It has spoken last, and gives up if it does not hear from us soon. */
  isWaiting = false
  readonly closed: Promise<void>
  readonly #files = new Set<string>()
  #received = ''
  #wake: (() => void) | undefined

  /** The call's own files start with `stem`, and are removed when the connection ends. */
  constructor(
    private readonly socket: Socket,
    private readonly proof: string,
    private readonly stem: string,
  ) {
    socket.on('error', () => {}) // It closes next.
    socket.on('end', () => socket.destroy())
    socket.on('data', (bytes: Buffer) => {
      this.#received += bytes.toString('latin1')
      if (this.#received.length > MAX_LINE_BYTES) socket.destroy()
      this.#wake?.()
    })
    this.closed = new Promise((resolve) =>
      socket.on('close', () => {
        this.isOpen = this.isWaiting = false
        this.#wake?.()
        resolve()
      }),
    )
  }

  file(name: string): string {
    const file = `${this.stem}.${name}`
    this.#files.add(file)
    return file
  }

  /** The words of its next line. It throws if the launcher has gone. */
  async hear(): Promise<string[]> {
    while (this.isOpen && !this.#received.includes('\n')) {
      await new Promise<void>((resolve) => {
        this.#wake = resolve
      })
    }
    if (!this.isOpen) throw new Error('aria-run has ended')
    const [line = ''] = this.#received.split('\n')
    this.#received = ''
    this.isWaiting = true
    return line.split(' ')
  }

  reassure(): void {
    if (this.isWaiting) this.socket.write(`${this.proof} wait\n`)
  }

  /** Without a script, it ends with success. */
  instruct(script: string): void {
    if (!this.isOpen) return
    if (script) {
      removeIfThere(this.file('bash'))
      fs.writeFileSync(this.file('bash'), script, { mode: 0o600 })
    }
    this.isWaiting = false
    this.socket.write(
      `${this.proof} ${script ? this.stem.slice(this.stem.lastIndexOf('/') + 1) : 0}\n`,
    )
  }

  hangUp(): void {
    this.socket.destroy()
  }

  removeFiles(): void {
    for (const file of this.#files) removeIfThere(file)
  }
}
