import { constants } from 'node:os'
import { CacheError, systemCode } from '../../errors.js'

/** Turns a failed file or index call into what the client is told. Any other error is thrown. */
export function diskError(error: unknown): CacheError {
  if (error instanceof CacheError) return error
  const code = systemCode(error)
  if (code === undefined) throw error
  // LMDB reports system errors by number.
  const name = Object.entries(constants.errno).find(([, errno]) => errno === code)?.[0] ?? code
  const options = { cause: error }
  if (name === 'ENOSPC' || name === 'EDQUOT') {
    return new CacheError('no-room', 'the cache volume is full', options)
  }
  if (name === 'EROFS') return volumeIsReadOnly(options)
  return new CacheError('unavailable', `the cache volume failed (${name})`, options)
}

export function volumeIsReadOnly(options?: ErrorOptions): CacheError {
  return new CacheError('unavailable', 'the cache volume is read-only', options)
}

export function folderChanged(): CacheError {
  return new CacheError('unavailable', 'a part of the cache folder was removed')
}
