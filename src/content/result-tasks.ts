/**
 * All that is done with the content of an AC value. Each task takes the value first and returns
 * plain data, so that `ResultTaskRunner` can give a large one to another thread.
 */

import { CacheError } from '../errors.js'
import { ActionResult } from '../proto/generated/remote-execution.js'
import { encode } from '../proto/message.js'
import {
  asResultMessage,
  decodeResult,
  differingOutputs,
  durationMsOf,
  type ParsedResult,
  parseActionResult,
  referencesOf,
  resultAsJson,
  toDigest,
} from './action-result.js'
import { type Digest, isHash } from './digest.js'
import { checkOutputs } from './output-rules.js'
import { checkedDigest } from './reapi.js'

/** What must exist in the CAS for a result to be usable. */
export type Needs = Record<'blobs' | 'trees' | 'directories', Digest[]>

export interface ResultSummary extends Needs {
  gist: Gist
}

export interface Gist {
  format: ParsedResult['format']
  /** It names no content and has unknown fields, so it may be protobuf only by chance. */
  isDoubtful: boolean
  exitCode: number
  hasOutputs: boolean
  /** Undefined unless the result states one that can be true. */
  durationMs: number | undefined
}

/** The names of stdout and stderr among those of files. */
export const [STDOUT, STDERR] = ['\0stdout', '\0stderr']

const NOTHING = Buffer.alloc(0)

export const RESULT_TASKS = {
  /** Undefined for an opaque value. */
  summarize(value: Buffer): ResultSummary | undefined {
    const parsed = parseActionResult(value)
    const message = parsed?.message ?? asResultMessage(value)
    if (!message) return undefined
    const needs = parsed && referencesOf(parsed)
    const { outputFiles, outputDirectories, outputSymlinks } = message
    const oldLinks = message.outputFileSymlinks.length + message.outputDirectorySymlinks.length
    return {
      gist: {
        format: parsed?.format ?? 'protobuf',
        isDoubtful: !parsed && message.$unknowns !== undefined,
        exitCode: message.exitCode,
        hasOutputs:
          outputFiles.length + outputDirectories.length + outputSymlinks.length + oldLinks > 0,
        durationMs: parsed && durationMsOf(parsed),
      },
      blobs: toLookUp(needs?.blobs),
      trees: toLookUp(needs?.trees),
      directories: toLookUp(needs?.directories),
    }
  },

  /** The outputs in which two results differ. */
  compare: (value: Buffer, other: Buffer) => ({
    outputs: differingOutputs(messageIn(value), messageIn(other)),
  }),

  toJson: (value: Buffer) => ({ json: resultAsJson(messageIn(value)) }),

  toProtobuf: (value: Buffer) => ({ encoded: encode(ActionResult, messageIn(value)) }),

  /** For an operator. Undefined unless the value is surely a result. */
  describe(value: Buffer) {
    const parsed = parseActionResult(value)
    if (!parsed) return undefined
    const { blobs, trees, directories } = referencesOf(parsed)
    return { json: resultAsJson(parsed.message), needed: blobs.concat(trees, directories) }
  },

  /** Checks a REAPI client's result, and takes out the inlined content that has a digest. */
  admit(value: Buffer) {
    const result = decodeResult(value)
    if (!result) throw new CacheError('bad-request', 'action_result is malformed')
    checkOutputs(result)
    const inlined: { digest: Digest; content: Uint8Array }[] = []
    for (const { digest, content, fill } of slotsOf(result)) {
      if (!digest?.hash || content.length === 0) continue
      inlined.push({ digest: checkedDigest(digest), content })
      fill(NOTHING)
    }
    const stripped = inlined.length > 0 ? encode(ActionResult, result) : undefined
    return { inlined, stripped }
  },

  /** The blobs of those outputs that are named and not yet inlined. */
  inlinable(value: Buffer, names: readonly string[]) {
    const wanted = new Set(names)
    const slots = slotsOf(messageIn(value)).flatMap(({ name, digest, content }) =>
      digest && content.length === 0 && wanted.delete(name)
        ? { name, digest: toDigest(digest) }
        : [],
    )
    return { slots }
  },

  inline(value: Buffer, contents: ReadonlyMap<string, Buffer>) {
    const result = messageIn(value)
    const left = new Map(contents)
    for (const { name, digest, content, fill } of slotsOf(result)) {
      const found = digest && content.length === 0 && left.get(name)
      if (found && left.delete(name)) fill(found)
    }
    return { encoded: encode(ActionResult, result) }
  },
}

function messageIn(value: Buffer): ActionResult {
  const message = asResultMessage(value)
  if (!message) throw new Error('the value is no result')
  return message
}

/** One digest that can name no blob is enough to make a miss. */
function toLookUp(digests: readonly Digest[] = []): Digest[] {
  const bad = digests.find(({ hash }) => !isHash(hash))
  if (bad) return [{ hash: '-', sizeBytes: bad.sizeBytes }]
  return digests.map(({ hash, sizeBytes }) => ({ hash, sizeBytes }))
}

/** A place in a result that can hold its blob's content. */
interface Slot {
  name: string
  digest: Digest | undefined
  content: Uint8Array
  fill(content: Buffer): void
}

function slotsOf(result: ActionResult): Slot[] {
  const stream = (name: string, field: 'stdout' | 'stderr'): Slot => ({
    name,
    digest: result[`${field}Digest`],
    content: result[`${field}Raw`],
    fill: (content) => Object.assign(result, { [`${field}Raw`]: content }),
  })
  const files = result.outputFiles.map(
    (file): Slot => ({
      name: file.path,
      digest: file.digest,
      content: file.contents,
      fill: (contents) => Object.assign(file, { contents }),
    }),
  )
  return [stream(STDOUT, 'stdout'), stream(STDERR, 'stderr'), ...files]
}
