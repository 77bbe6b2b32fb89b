/** What a client says of a build, made fit to keep and to show. */

export const MAX_TEXT_LETTERS = 300
const BUILD_ID = /^[!-~]{1,128}$/
const NOT_PLAIN = /[^ -~]/
const INVISIBLE = /[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu

export function isBuildId(text: string): boolean {
  return BUILD_ID.test(text)
}

export function isClean(text: string): boolean {
  return text.length <= MAX_TEXT_LETTERS && !NOT_PLAIN.test(text)
}

export function cleanText(text: string): string {
  if (isClean(text)) return text
  // A copy, since a slice would keep the whole alive. It also mends a pair that was cut in two.
  return Buffer.from(text.slice(0, MAX_TEXT_LETTERS)).toString().replace(INVISIBLE, '\ufffd')
}
