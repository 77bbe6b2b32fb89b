import type { Encoding } from '../../content/upload.js'
import { CacheError } from '../../errors.js'

/** Only a client that names zstd gets it: `*` is no proof that it can decode it. */
export function acceptsZstd(acceptEncoding: string | undefined): boolean {
  if (!acceptEncoding) return false
  const offer = /(?:^|,)\s*zstd\s*(?:;\s*q\s*=\s*([\d.]+)\s*)?(?:,|$)/i.exec(acceptEncoding)
  return offer !== null && Number(offer[1] ?? 1) > 0
}

export function parseContentEncoding(header: string | undefined): Encoding {
  const name = header?.trim().toLowerCase() || 'identity'
  if (name === 'identity' || name === 'zstd' || name === 'gzip' || name === 'br') return name
  if (name === 'x-gzip') return 'gzip'
  throw new CacheError('bad-request', 'Content-Encoding must be zstd, gzip, br or identity')
}
