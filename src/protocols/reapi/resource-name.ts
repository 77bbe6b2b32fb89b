import type { Digest } from '../../content/digest.js'
import { checkedDigest, DIGEST_FUNCTION_NUMBERS } from '../../content/reapi.js'
import { invalid } from '../../routing/grpc/status.js'
import type { Addressed } from './arguments.js'

export interface Resource extends Addressed {
  digest: Digest
  encoding: 'identity' | 'zstd'
  /** Empty for a read. */
  uploadId: string
}

const MAX_NAME_CHARS = 4096
const BLOB =
  '(?:blobs|compressed-blobs/(?<compressor>[^/]+))/(?:(?<digestFunction>[a-z][a-z0-9]{1,15})/)?(?<hash>[^/]+)/(?<size>\\d+)'
/** No segment of an instance name may be a keyword, so the first keyword ends it. */
const INSTANCE = '(?<instance>(?:(?!(?:uploads|blobs|compressed-blobs)/)[^/]*/)*)'
const FORMS = {
  read: { pattern: new RegExp(`^${INSTANCE}${BLOB}$`), start: '' },
  write: {
    pattern: new RegExp(`^${INSTANCE}uploads/(?<uploadId>[^/]+)/${BLOB}(?:/.*)?$`, 's'),
    start: 'uploads/UUID/',
  },
}

/** Reads a ByteStream resource name, as the Remote Execution API defines them. */
export function parseResourceName(name: string, purpose: 'read' | 'write'): Resource {
  const { pattern, start } = FORMS[purpose]
  const parts = name.length <= MAX_NAME_CHARS ? pattern.exec(name)?.groups : undefined
  if (!parts) {
    throw invalid(
      `the resource name must be [INSTANCE/]${start}{blobs|compressed-blobs/zstd}/[blake3/]HASH/SIZE`,
    )
  }
  const { instance = '', compressor, digestFunction, hash = '', size, uploadId = '' } = parts
  if (compressor !== undefined && compressor !== 'zstd')
    throw invalid('the compressor must be zstd')
  // The specification leaves SHA-256 unnamed, but NativeLink names it.
  if (digestFunction !== undefined && digestFunction !== 'blake3' && digestFunction !== 'sha256') {
    throw invalid('the digest function must be blake3 or sha256, or be left out for SHA-256')
  }
  return {
    instanceName: instance.slice(0, -1),
    digestFunction: digestFunction ? DIGEST_FUNCTION_NUMBERS[digestFunction] : 0,
    digest: checkedDigest({ hash, sizeBytes: Number(size) }),
    encoding: compressor ?? 'identity',
    uploadId,
  }
}
