/** What a gRPC call to the cache says of the build that makes it. */
import { RequestMetadata } from '../../proto/generated/remote-execution.js'
import { Reader } from '../../proto/reader.js'
import { cleanText, isBuildId, isClean } from './client-text.js'

export const METADATA_HEADER = 'build.bazel.remote.execution.v2.requestmetadata-bin'

export interface Metadata {
  buildId: string
  target: string
  mnemonic: string
  /** The call is for a file that the build's events name, such as its execution log. */
  isForEvents: boolean
  toolDetails: RequestMetadata['toolDetails']
}

/** Bazel's have about 300. */
const USUAL_BYTES = 512

/** Gives text as Latin-1, cut from one string where it can: making six would cost every hit. */
class MetadataReader extends Reader {
  readonly #whole: string | undefined

  constructor(private readonly encoded: Buffer) {
    super(encoded)
    // A slice keeps the whole alive.
    this.#whole = encoded.length <= USUAL_BYTES ? encoded.toString('latin1') : undefined
  }

  override text(): string {
    const length = this.size()
    const start = this.pos
    this.skip(length)
    return this.#whole?.slice(start, this.pos) ?? this.encoded.toString('latin1', start, this.pos)
  }
}

function textOf(latin1: string): string {
  return isClean(latin1) ? latin1 : cleanText(Buffer.from(latin1, 'latin1').toString())
}

/** Undefined unless it names a build. The cache serves a call whatever its metadata holds. */
export function metadataIn(header: string | undefined): Metadata | undefined {
  if (!header) return undefined
  let sent: RequestMetadata
  try {
    sent = RequestMetadata.read(new MetadataReader(Buffer.from(header, 'base64')))
  } catch {
    return undefined
  }
  if (!isBuildId(sent.toolInvocationId)) return undefined
  return {
    buildId: sent.toolInvocationId,
    target: textOf(sent.targetId),
    mnemonic: textOf(sent.actionMnemonic),
    isForEvents: sent.actionId === 'bes-upload',
    toolDetails: sent.toolDetails,
  }
}

export function toolOf({ toolDetails }: Metadata): string {
  return textOf(`${toolDetails?.toolName ?? ''} ${toolDetails?.toolVersion ?? ''}`.trim())
}
