/** A token as a person has saved it in a file or a variable. */

const IN_QUOTES = /^(["'`])((?:(?!\1).)*)\1$/s
/** What follows the name is not base64's padding. */
const ASSIGNMENT = /^\w*(?:TOKEN|SECRET|PASSWORD)S?=[^=]/i

/** Without the space around it, and the quotes that an env file or Windows' `echo` leaves in. */
export function unquoted(text: string): string {
  const inner = IN_QUOTES.exec(text.trim())?.[2]
  return inner === undefined ? text.trim() : unquoted(inner)
}

/**
 * Why no client would send this unquoted token, to follow the name of its setting. It never repeats
 * the token.
 */
export function tokenFault(token: string): string | undefined {
  if (token === '') return 'is empty'
  if (!/^[!-~]+$/.test(token)) return 'has spaces, line breaks or non-ASCII characters'
  if (ASSIGNMENT.test(token))
    return 'starts with the name of a variable, and must be the value alone'
  if (/^\\?["'`]|["'`]$/.test(token)) return 'starts or ends with a stray quote'
  return undefined
}
