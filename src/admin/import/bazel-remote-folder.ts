import fs from 'node:fs'
import path from 'node:path'
import type { Upload } from '../../content/upload.js'
import { CacheError } from '../../errors.js'

/** A file in bazel-remote's cache folder. `raw` is an AC value that it did not validate. */
export interface SourceFile {
  path: string
  kind: 'cas' | 'ac' | 'raw'
  hash: string
  /** It starts with bazel-remote's own header, as a compressed blob does. */
  hasHeader: boolean
  fileBytes: number
  usedMs: number
}

const KINDS = ['cas', 'ac', 'raw'] as const
/** HASH[-SIZE][-RANDOM][.v1]. Before version 2 there was only the hash. */
const FILE_NAME = /^([0-9a-f]{64})(?:-\w+){0,2}(\.v1)?$/
const HEADER_MAGIC = 0x184d2a50
const HEADER_START_BYTES = 17

function* filesUnder(dir: string): Generator<string> {
  for (const entry of fs.readdirSync(dir, { withFileTypes: true })) {
    if (entry.isDirectory()) yield* filesUnder(path.join(dir, entry.name))
    else if (entry.isFile()) yield path.join(dir, entry.name)
  }
}

/** The entries in the folder, least recently used first. Undefined if it is not bazel-remote's. */
export function listSourceFiles(root: string): SourceFile[] | undefined {
  const folders = KINDS.flatMap((kind) =>
    [kind, `${kind}.v2`].map((name) => ({ kind, dir: path.join(root, name) })),
  ).filter(({ dir }) => fs.existsSync(dir))
  if (folders.length === 0) return undefined
  const files: SourceFile[] = []
  for (const { kind, dir } of folders) {
    for (const file of filesUnder(dir)) {
      const [, hash, uncompressed] = FILE_NAME.exec(path.basename(file)) ?? []
      const stat = hash === undefined ? undefined : fs.statSync(file, { throwIfNoEntry: false })
      if (!hash || !stat) continue
      const hasHeader = dir.endsWith('cas.v2') && !uncompressed
      const usedMs = Math.max(stat.atimeMs, stat.mtimeMs)
      files.push({ path: file, kind, hash, hasHeader, fileBytes: stat.size, usedMs })
    }
  }
  return files.sort((a, b) => a.usedMs - b.usedMs)
}

/** A file's content. The header is a skippable zstd frame with the length and the compression. */
export async function uploadFrom(
  source: SourceFile,
  file: fs.promises.FileHandle,
): Promise<Upload> {
  const from = (start: number) => file.createReadStream({ start, autoClose: false })
  if (!source.hasHeader)
    return { chunks: from(0), encoding: 'identity', declaredBytes: source.fileBytes }
  const buffer = Buffer.alloc(HEADER_START_BYTES)
  const { bytesRead } = await file.read({ buffer, position: 0 })
  const compression = buffer.readUInt8(16)
  if (bytesRead < buffer.length || buffer.readUInt32LE(0) !== HEADER_MAGIC || compression > 1) {
    throw new CacheError('bad-request', 'its header is damaged')
  }
  return {
    chunks: from(8 + buffer.readUInt32LE(4)),
    encoding: compression === 1 ? 'zstd' : 'identity',
    declaredBytes: Number(buffer.readBigUInt64LE(8)),
  }
}
