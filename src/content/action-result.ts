import protojson from 'protobufjs/ext/protojson.js'
import protobuf from 'protobufjs/light.js'
import { CacheError, orUndefined } from '../errors.js'
import { ActionResult, DESCRIPTOR } from '../proto/generated/remote-execution.js'
import type { Timestamp } from '../proto/generated/well-known.js'
import { decode, encode } from '../proto/message.js'
import { type Digest, hashOf } from './digest.js'
import { msOf } from './reapi.js'

/** A longer one comes of a start time that was never set, or of a wrong unit. */
const MAX_DURATION_MS = 7 * 24 * 3_600_000

const MAX_JSON_CONTAINERS = 1_000_000

let reflected: protobuf.Type | undefined

/** protobufjs reads and writes JSON only for types of its own. Building those would slow the start. */
function reflectedType(): protobuf.Type {
  reflected ??= protobuf.Root.fromJSON(JSON.parse(DESCRIPTOR)).lookupType('ActionResult')
  return reflected
}

export interface ParsedResult {
  format: 'protobuf' | 'json'
  message: ActionResult
}

/** A blob, with the output that needs it. */
export interface Needed extends Digest {
  path: string
}

/** What must exist in the CAS for a result to be usable. */
export interface References {
  blobs: Needed[]
  /** Tree messages, which name further blobs. */
  trees: Needed[]
  /** Directory messages, which name further blobs and directories. */
  directories: Needed[]
}

/** False for most opaque values, from a look at their start. */
export function mayBeResult(value: Buffer): boolean {
  const reader = protobuf.Reader.create(value)
  try {
    for (let fields = 0; fields < 32 && reader.pos < reader.len; fields++) {
      const wireType = reader.tag() & 7
      if (wireType === 3) break // A group may be of any length.
      if (wireType === 0) reader.uint64()
      else reader.skipType(wireType)
    }
    return true
  } catch {
    return startsLikeJson(value)
  }
}

/** Reads an AC value as a REAPI ActionResult. Returns undefined for any other, opaque, value. */
export function parseActionResult(value: Buffer): ParsedResult | undefined {
  return parseJson(value) ?? parseProtobuf(value)
}

/**
 * An AC value for a client that takes only results. It also accepts one that names no content, such
 * as a bare exit code, unless the value is protobuf only by chance.
 */
export function asResultMessage(value: Buffer): ActionResult | undefined {
  const parsed = parseActionResult(value)
  if (parsed) return parsed.message
  const message = decodeResult(value)
  const unknownBytes = message?.$unknowns?.reduce((sum, field) => sum + field.length, 0)
  return unknownBytes === value.length ? undefined : message
}

/** Keeps the unknown fields. Returns undefined if the bytes are no such message. */
export function decodeResult(bytes: Buffer): ActionResult | undefined {
  return orUndefined(() => decode(ActionResult, bytes, 'keep-unknown'))
}

export function resultAsJson(message: ActionResult): Buffer {
  const type = reflectedType()
  return Buffer.from(protojson.toJsonString(type, type.decode(encode(ActionResult, message))))
}

function parseProtobuf(value: Buffer): ParsedResult | undefined {
  const message = decodeResult(value)
  if (!message) return undefined
  // Many short byte strings happen to be valid protobuf, so parsing alone proves little.
  const plainlyOurs = !message.$unknowns && message.executionMetadata && isBare(message)
  return plainlyOurs || namesContent(message) ? { format: 'protobuf', message } : undefined
}

function startsLikeJson(value: Buffer): boolean {
  // Most values are protobuf, which starts with the tag of an output file or directory.
  return value[0] !== 0x12 && value[0] !== 0x1a && /^\s*\{/.test(value.toString('utf8', 0, 256))
}

function parseJson(value: Buffer): ParsedResult | undefined {
  if (!startsLikeJson(value)) return undefined
  checkContainers(value)
  const text = value.toString().trimStart()
  // A fault in some other field must not make a result opaque, and so exempt from its checks.
  const message = fromJson(text) ?? fromJson(text, essentialsOnly)
  if (!message) return undefined
  const isOurs =
    namesContent(message) || (isBare(message) && Object.keys(JSON.parse(text)).every(isFieldName))
  return isOurs ? { format: 'json', message } : undefined
}

export function tooManyItems(): CacheError {
  return new CacheError(
    'too-large',
    'the result has more items than real outputs of its length could',
  )
}

/** Parsing JSON cannot be stopped when the heap is full. The longest real result has a third as many. */
function checkContainers(json: Buffer): void {
  let left = MAX_JSON_CONTAINERS
  if (json.length <= left) return
  for (const opener of ['{', '[']) {
    for (let at = json.indexOf(opener); at !== -1; at = json.indexOf(opener, at + 1)) {
      if (--left < 0) throw tooManyItems()
    }
  }
}

function essentialsOnly(key: string, value: unknown): unknown {
  return /^(\d*|output.*|.*digest|hash|size_?bytes|path|target|exit_?code)$/i.test(key)
    ? value
    : undefined
}

function fromJson(text: string, reviver?: typeof essentialsOnly): ActionResult | undefined {
  try {
    const json: unknown = JSON.parse(text, reviver)
    const parsed = protojson.fromJson(reflectedType(), json, { ignoreUnknownFields: true })
    return decodeResult(reflectedType().encode(parsed).finish() as Buffer)
  } catch {
    return undefined
  }
}

function isFieldName(name: string): boolean {
  const camelCase = name.replace(/_([a-z])/g, (_, letter: string) => letter.toUpperCase())
  return Object.hasOwn(ActionResult.numbers, camelCase)
}

function isBare(message: ActionResult): boolean {
  return message.outputFiles.length === 0 && message.outputDirectories.length === 0
}

function namesContent(message: ActionResult): boolean {
  const digests = [
    message.stdoutDigest,
    message.stderrDigest,
    ...message.outputFiles.map((file) => file.digest),
    ...message.outputDirectories.map((folder) => folder.treeDigest ?? folder.rootDirectoryDigest),
  ]
  return digests.some((digest) => digest && /^[0-9a-f]{32,128}$/i.test(digest.hash))
}

export function toDigest({ hash, sizeBytes }: Digest): Digest {
  return { hash: hash.toLowerCase(), sizeBytes }
}

export function referencesOf({ message }: ParsedResult): References {
  const references: References = { blobs: [], trees: [], directories: [] }
  const need = (list: Needed[], path: string, digest: Digest | undefined): void => {
    if (digest) list.push({ path, ...toDigest(digest) })
  }
  const needUnlessInline = (path: string, digest: Digest | undefined, inline: Uint8Array): void => {
    if (digest?.hash && inline.length === 0) need(references.blobs, path, digest)
  }
  for (const file of message.outputFiles) needUnlessInline(file.path, file.digest, file.contents)
  needUnlessInline('(stdout)', message.stdoutDigest, message.stdoutRaw)
  needUnlessInline('(stderr)', message.stderrDigest, message.stderrRaw)
  for (const { path, treeDigest, rootDirectoryDigest } of message.outputDirectories) {
    need(references.trees, path, treeDigest)
    need(references.directories, path, rootDirectoryDigest)
  }
  return references
}

/** How long the action took, by the most exact of the times that its client stored and that can be true. */
export function durationMsOf({ message }: ParsedResult): number | undefined {
  const times = message.executionMetadata
  if (!times) return undefined
  const between = (start?: Timestamp, end?: Timestamp): number | undefined => {
    const ms = start && end ? msOf(end) - msOf(start) : 0
    return ms > 0 && ms <= MAX_DURATION_MS ? Math.max(1, Math.round(ms)) : undefined
  }
  return (
    between({ seconds: 0, nanos: 0 }, times.virtualExecutionDuration) ??
    between(times.executionStartTimestamp, times.executionCompletedTimestamp) ??
    between(times.workerStartTimestamp, times.workerCompletedTimestamp)
  )
}

/** Names the outputs in which two results differ. Order, times and workers do not count. */
export function differingOutputs(first: ActionResult, second: ActionResult): string[] {
  const [ours, theirs] = [outputsOf(first), outputsOf(second)]
  const names = new Set([...ours.keys(), ...theirs.keys()])
  return [...names].filter((name) => ours.get(name) !== theirs.get(name)).sort()
}

function outputsOf(message: ActionResult): Map<string, string> {
  const outputs = new Map([
    ['(exit code)', String(message.exitCode)],
    ['(stdout)', contentId(message.stdoutDigest, message.stdoutRaw)],
    ['(stderr)', contentId(message.stderrDigest, message.stderrRaw)],
  ])
  for (const { path, digest, contents, isExecutable } of message.outputFiles) {
    outputs.set(path, `file ${contentId(digest, contents)} ${isExecutable}`)
  }
  for (const { path, treeDigest, rootDirectoryDigest } of message.outputDirectories) {
    outputs.set(path, `directory ${(treeDigest ?? rootDirectoryDigest)?.hash}`)
  }
  const { outputSymlinks, outputFileSymlinks, outputDirectorySymlinks } = message
  for (const link of [...outputSymlinks, ...outputFileSymlinks, ...outputDirectorySymlinks]) {
    outputs.set(link.path, `symlink ${link.target}`)
  }
  return outputs
}

function contentId(digest: Digest | undefined, inline: Uint8Array): string {
  if (digest && digest.sizeBytes > 0) return digest.hash.toLowerCase()
  return inline.length > 0 ? hashOf('sha256', inline) : 'empty'
}
