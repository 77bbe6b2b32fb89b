import type { Workspace } from '../workspace.js'
import type { FileHashes, HashMemo } from './file-hashes.js'
import { keyOf, type Manifest, withHashedVariables } from './manifest.js'
import type { Recalling } from './recall.js'

interface Memo {
  key?: string
  hashes: HashMemo
  /** Its variables are hashes. */
  manifest: Manifest
}

/** What one run leaves for the next with the same outputs: for speed, and to explain a miss. */
export class RunMemo {
  readonly #name: string
  #text: string | undefined
  #earlier: Memo | null | undefined

  constructor(
    private readonly planning: Recalling & { workspace: Workspace; hashes: FileHashes },
    private readonly what: readonly string[],
  ) {
    this.#name = `${planning.workspace.root}\0${planning.workspace.cwd}\0${what.join('\0')}`
    planning.hashes.earlier = () => this.earlier?.hashes
  }

  /** It is read only when needed, which a hit in a process that knows the files does not. */
  get earlier(): Memo | undefined {
    if (this.#earlier === undefined) {
      this.#text = this.planning.local.readRecord('memo', this.#id)
      this.#earlier = JSON.parse(this.#text ?? 'null')
    }
    return this.#earlier ?? undefined
  }

  /** `key` is that of the result, if there is one. The same result needs no new memo. */
  save(manifest: () => Manifest, key?: string): void {
    const { hashes, local, memory } = this.planning
    const name = local.dir + this.#name
    const isSame = key && (memory.memoKeys.get(name) ?? this.earlier?.key) === key
    memory.memoKeys.set(name, key ?? '')
    if (isSame && !hashes.hasNews) return
    const memo: Memo = { key, manifest: withHashedVariables(manifest()), hashes: hashes.memo }
    const text = JSON.stringify(memo)
    if (text !== this.#text) local.writeRecord('memo', this.#id, text)
  }

  get #id(): string {
    const { root, cwd } = this.planning.workspace
    return keyOf({ root, cwd, what: this.what })
  }
}
