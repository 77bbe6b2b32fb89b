/**
 * A binding gives a name to content. It is stored as a result whose outputs are that content and all
 * that it references, so it is a hit only while those exist, and a hit counts as a use of them.
 */

import type { Caller } from '../../cache/caller.js'
import type { Results } from '../../cache/results.js'
import { pacedRuns } from '../../concurrency/pacing.js'
import { toDigest } from '../../content/action-result.js'
import { blake3Of } from '../../content/blake3.js'
import type { Digest, DigestFunction } from '../../content/digest.js'
import { decodeInSlices } from '../../content/message-slices.js'
import { rewritableKey } from '../../content/rewritable-key.js'
import { uploadOf } from '../../content/upload.js'
import { orUndefined } from '../../errors.js'
import type { Qualifier } from '../../proto/generated/remote-asset.js'
import { ActionResult } from '../../proto/generated/remote-execution.js'
import { type Draft, encode } from '../../proto/message.js'

export type AssetKind = 'blob' | 'directory'

export interface Binding {
  digest: Digest
  isPushed: boolean
  /** When it was pushed, or its download began. */
  atMs: number
  expiresMs?: number
}

export type References = Record<AssetKind, readonly Digest[]>

/** Content of one kind and digest function, as one caller names it. */
export interface Subject {
  caller: Caller
  kind: AssetKind
  digestFunction: DigestFunction
  qualifiers: readonly Qualifier[]
}

const PATH = 'asset'

export class Bindings {
  constructor(
    private readonly results: Results,
    private readonly subject: Subject,
  ) {}

  keyOfUri(uri: string): string {
    const pairs = this.subject.qualifiers.map(({ name, value }) => [name, value])
    return this.#keyOf('uri', uri, pairs)
  }

  keyOfChecksum(algorithm: string, hash: string): string {
    return this.#keyOf('checksum', algorithm, hash)
  }

  /** Undefined also once it has expired. It is not counted as a lookup. */
  async get(key: string): Promise<Binding | undefined> {
    const { caller, kind } = this.subject
    const result = await this.results.getEncoded({ ...caller, counts: 'never' }, key)
    const [start] = result ? decodeInSlices(ActionResult, result) : []
    const [file, folder] = [start?.outputFiles[0], start?.outputDirectories[0]]
    const [path, digest] =
      kind === 'blob' ? [file?.path, file?.digest] : [folder?.path, folder?.rootDirectoryDigest]
    const facts = start && factsIn(start.stdoutRaw)
    if (path !== PATH || !digest || !facts || (facts.expiresMs ?? Infinity) <= Date.now())
      return undefined
    return { ...facts, digest: toDigest(digest) }
  }

  async put(
    keys: readonly string[],
    { digest, ...facts }: Binding,
    references?: References,
  ): Promise<void> {
    const stdoutRaw = Buffer.from(JSON.stringify(facts))
    const { caller, kind: ownKind } = this.subject
    // Encoded messages merge when they follow one another. `get` decodes only the start.
    const parts = [encode(ActionResult, { ...outputsOf(ownKind, [digest], () => PATH), stdoutRaw })]
    let count = 0
    for (const kind of ['blob', 'directory'] as const) {
      for await (const run of pacedRuns(references?.[kind] ?? [], 1000)) {
        const outputs = outputsOf(kind, run, () => `reference-${count++}`)
        parts.push(encode(ActionResult, outputs))
      }
    }
    const result = Buffer.concat(parts)
    for (const key of new Set(keys)) await this.results.put(caller, key, uploadOf(result))
  }

  #keyOf(...name: unknown[]): string {
    const { kind, digestFunction } = this.subject
    const parts = ['aria-cache asset 1', kind, digestFunction, ...name]
    return rewritableKey(blake3Of(JSON.stringify(parts)))
  }
}

function outputsOf(
  kind: AssetKind,
  digests: readonly Digest[],
  nextPath: () => string,
): Draft<ActionResult> {
  if (kind === 'blob')
    return { outputFiles: digests.map((digest) => ({ path: nextPath(), digest })) }
  const folders = digests.map((rootDirectoryDigest) => ({ path: nextPath(), rootDirectoryDigest }))
  return { outputDirectories: folders }
}

function factsIn(json: Buffer): Omit<Binding, 'digest'> | undefined {
  const { isPushed, atMs, expiresMs } = orUndefined(() => JSON.parse(json.toString())) ?? {}
  return typeof atMs === 'number' ? { isPushed, atMs, expiresMs } : undefined
}
