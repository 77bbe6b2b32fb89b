/** A command's result, stored as a REAPI ActionResult in its proto3 JSON form. */
import type { Digest } from '../content/digest.js'
import { isWithin } from './workspace.js'

export const MAX_RECORD_BYTES = 16 * 1024 * 1024
/** The REAPI Tree of an empty folder. */
export const EMPTY_TREE = Buffer.from([0x0a, 0x00])
const METADATA_TYPE = 'aria-cache/client.v1'

export interface OutputFile {
  /** From the root, or absolute. */
  name: string
  digest: Digest
  mode: number
}

/** What an observed command did beside writing its files. Folders come before what is in them. */
export interface Changes {
  removed: string[]
  /** They may lie above an output. */
  folders: [name: string, mode: number][]
  links: [name: string, target: string][]
  /** Files that it opens if they exist, rather than replacing them. */
  opened: [name: string, keepsMode: boolean][]
}

export interface Result {
  files: OutputFile[]
  emptyFolders: { name: string; digest: Digest }[]
  stdout?: Digest
  stderr?: Digest
  /** The outputs' folders that were there before the run. Without them, it might have failed. */
  neededFolders?: string[]
  changes?: Changes
  durationMs: number
  /** The key that the result was built for. Under a weak key, that is another than its own. */
  strongKey: string
}

export type Produced = Omit<Result, 'durationMs' | 'strongKey'>

export function blobsOf({ files, emptyFolders, stdout, stderr }: Produced): Digest[] {
  const all = [...[...files, ...emptyFolders].map(({ digest }) => digest), stdout, stderr]
  return [
    ...new Map(all.flatMap((digest) => (digest ? [[digest.hash, digest] as const] : []))).values(),
  ]
}

export function encodeResult(result: Result): string {
  const digestOf = (digest: Digest | undefined) =>
    digest && { hash: digest.hash, sizeBytes: String(digest.sizeBytes) }
  return JSON.stringify({
    outputFiles: result.files.map(({ name, digest, mode }) => ({
      path: name,
      digest: digestOf(digest),
      isExecutable: (mode & 0o100) !== 0,
      nodeProperties: { unixMode: mode },
    })),
    outputDirectories: result.emptyFolders.map(({ name, digest }) => ({
      path: name,
      treeDigest: digestOf(digest),
    })),
    stdoutDigest: digestOf(result.stdout),
    stderrDigest: digestOf(result.stderr),
    executionMetadata: {
      virtualExecutionDuration: `${(result.durationMs / 1000).toFixed(3)}s`,
      auxiliaryMetadata: [
        {
          '@type': METADATA_TYPE,
          strongKey: result.strongKey,
          neededFolders: result.neededFolders,
          changes: result.changes,
        },
      ],
    },
  })
}

interface StoredDigest {
  hash: unknown
  sizeBytes?: unknown
}

interface StoredResult {
  exitCode?: number
  outputFiles?: { path: unknown; digest: StoredDigest; nodeProperties: { unixMode: unknown } }[]
  outputDirectories?: { path: unknown; treeDigest: StoredDigest }[]
  stdoutDigest?: StoredDigest
  stderrDigest?: StoredDigest
  executionMetadata: {
    virtualExecutionDuration: string
    auxiliaryMetadata: { strongKey: unknown; neededFolders?: unknown[]; changes?: Changes }[]
  }
}

function checked<Value>(value: unknown, isValid: boolean): Value {
  if (!isValid) throw new TypeError('not a result of ours')
  return value as Value
}

function hashIn(value: unknown): string {
  return checked(value, typeof value === 'string' && /^[0-9a-f]{64}$/.test(value))
}

function digestIn({ hash, sizeBytes = 0 }: StoredDigest): Digest {
  return {
    hash: hashIn(hash),
    sizeBytes: checked(Number(sizeBytes), /^\d{1,15}$/.test(String(sizeBytes))),
  }
}

/** A name without the segments that could lead out of an output. */
function nameIn(value: unknown): string {
  return checked(
    value,
    typeof value === 'string' && !/(?:^|\/)\.\.?(?:\/|$)|\/\/|\/$|\0/.test(value),
  )
}

function changesIn({ removed, folders, links, opened }: Changes): Changes {
  return {
    removed: removed.map(nameIn),
    folders: folders.map(([name, mode]) => [nameIn(name), Number(mode) & 0o777]),
    links: links.map(([name, target]) => [nameIn(name), checked(target, /^[^\0]+$/.test(target))]),
    opened: opened.map(([name, keepsMode]) => [nameIn(name), keepsMode === true]),
  }
}

/** Whether nothing but `outputs` and the folders above them is changed, and nothing through a link. */
function areConfined(
  { removed, folders, links }: Changes,
  files: readonly string[],
  outputs: readonly string[],
): boolean {
  const isOutput = (name: string): boolean => outputs.some((output) => isWithin(output, name))
  const [linked, made] = [links.map(([name]) => name), folders.map(([name]) => name)]
  const ends = new Set(linked)
  const isBelowLink = (name: string): boolean =>
    [...name.matchAll(/\//g)].some(({ index }) => ends.has(name.slice(0, index)))
  return (
    [...removed, ...linked].every(isOutput) &&
    made.every((name) => isOutput(name) || outputs.some((output) => isWithin(name, output))) &&
    ![...files, ...linked, ...made.map((name) => `${name}/`)].some(isBelowLink)
  )
}

/**
 * Undefined unless the text is a successful result that changes nothing but `outputs`. One that
 * does not list its changes must make each of them.
 */
export function decodeResult(text: string, outputs: readonly string[]): Result | undefined {
  try {
    const stored: StoredResult = JSON.parse(text)
    const { virtualExecutionDuration, auxiliaryMetadata } = stored.executionMetadata
    const result: Result = {
      files: (stored.outputFiles ?? []).map(({ path, digest, nodeProperties }) => ({
        name: nameIn(path),
        digest: digestIn(digest),
        mode: Number(nodeProperties.unixMode) & 0o777,
      })),
      emptyFolders: (stored.outputDirectories ?? []).map(({ path, treeDigest }) => ({
        name: nameIn(path),
        digest: digestIn(treeDigest),
      })),
      stdout: stored.stdoutDigest && digestIn(stored.stdoutDigest),
      stderr: stored.stderrDigest && digestIn(stored.stderrDigest),
      neededFolders: auxiliaryMetadata[0]?.neededFolders?.map(nameIn),
      changes: auxiliaryMetadata[0]?.changes && changesIn(auxiliaryMetadata[0].changes),
      durationMs: Math.round(Number.parseFloat(virtualExecutionDuration) * 1000) || 0,
      strongKey: hashIn(auxiliaryMetadata[0]?.strongKey),
    }
    const names = [...result.files, ...result.emptyFolders].map(({ name }) => name)
    const isExpected =
      names.every((name) => outputs.some((output) => isWithin(output, name))) &&
      (result.changes
        ? areConfined(result.changes, names, outputs)
        : outputs.every((output) => names.some((name) => isWithin(output, name))))
    return isExpected && !stored.exitCode ? result : undefined
  } catch {
    return undefined
  }
}

/** The outputs in which two results differ. */
export function differingFiles(a: Result, b: Result): string[] {
  const [ours, theirs] = [a, b].map(
    ({ files }) =>
      new Map(files.map(({ name, digest, mode }) => [name, `${digest.hash} ${mode & 0o100}`])),
  )
  return [...new Set([...a.files, ...b.files].map(({ name }) => name))].filter(
    (name) => ours?.get(name) !== theirs?.get(name),
  )
}
