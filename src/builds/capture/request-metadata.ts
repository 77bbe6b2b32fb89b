/** What a gRPC call to the cache says of the build that makes it. */
import { RequestMetadata } from '../../proto/generated/remote-execution.js'
import { decode } from '../../proto/message.js'
import { cleanText, isBuildId } from './client-text.js'

export const METADATA_HEADER = 'build.bazel.remote.execution.v2.requestmetadata-bin'

export interface Metadata {
  buildId: string
  target: string
  mnemonic: string
  /** The call is for a file that the build's events name, such as its execution log. */
  isForEvents: boolean
  toolDetails: RequestMetadata['toolDetails']
}

/** Undefined unless it names a build. The cache serves a call whatever its metadata holds. */
export function metadataIn(header: string | undefined): Metadata | undefined {
  if (!header) return undefined
  let sent: RequestMetadata
  try {
    sent = decode(RequestMetadata, Buffer.from(header, 'base64'), 'repair-text')
  } catch {
    return undefined
  }
  if (!isBuildId(sent.toolInvocationId)) return undefined
  return {
    buildId: sent.toolInvocationId,
    target: cleanText(sent.targetId),
    mnemonic: cleanText(sent.actionMnemonic),
    isForEvents: sent.actionId === 'bes-upload',
    toolDetails: sent.toolDetails,
  }
}

export function toolOf({ toolDetails }: Metadata): string {
  return cleanText(`${toolDetails?.toolName ?? ''} ${toolDetails?.toolVersion ?? ''}`.trim())
}
