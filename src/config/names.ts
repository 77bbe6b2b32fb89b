import { z } from 'zod'
import { messageOf } from '../errors.js'
import { parseNamespace } from '../store/namespace.js'
import { text } from './fields.js'

/** It is stored with each entry that the credential writes, so it is kept short. */
export const credentialName = text
  .regex(/^\P{Cc}*$/u, 'must be one line, without control characters')
  .regex(/^.{0,60}$/su, 'must be at most 60 characters')

export const namespacePattern = z.string('must be in quotes').transform((pattern, context) => {
  try {
    return parseNamespace(pattern)
  } catch (error) {
    context.addIssue({ code: 'custom', message: messageOf(error) })
    return z.NEVER
  }
})

export const oneNamespace = namespacePattern.refine(
  (name) => !name.includes('*'),
  'must name one namespace, without *',
)

/** An object's name has at most 1,024 bytes, and the longest of ours takes 845 after the prefix. */
export const prefix = z
  .string('must be in quotes')
  .regex(/^[ -~]{0,128}$/, 'must be at most 128 ASCII characters')

/** With a slash before it and none after, or empty. */
export const basePath = z
  .string('must be in quotes')
  .trim()
  .transform((given) => `/${given}`.replace(/\/+/g, '/').replace(/\/$/, ''))
  .refine(
    (path) => /^(?:\/(?!\.\.?(?:\/|$))[\w.~-]+)*$/.test(path),
    'must be a path such as "/cache", of letters, digits and - _ . ~',
  )
