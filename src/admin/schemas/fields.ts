/** The values that several requests of the API have. */
import { z } from 'zod'
import { namespacePattern } from '../../config/names.js'
import { MAX_NAME_BYTES } from '../../store/key.js'

export const namespaceName = namespacePattern.describe('Empty for the default namespace')

export const entryName = z
  .string()
  .min(1)
  .refine((key) => Buffer.byteLength(key) <= MAX_NAME_BYTES, `has over ${MAX_NAME_BYTES} bytes`)
  .describe('A hash, or the path of a /kv value')
