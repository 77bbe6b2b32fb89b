import type { Variables } from '../caller.js'
import { blobsOf, type Result } from '../result.js'
import type { LocalCache } from './local-cache.js'

const SECRET_NAME =
  /TOKEN|SECRET|PASS(?:WORD|WD|PHRASE)|CREDENTIAL|(?:API|ACCESS|PRIVATE)_?KEY|(?:^|_)(?:KEY|PASS|PAT|AUTH)$/i
/** A shorter value, such as `true`, is in many results by chance. */
const MIN_SECRET_LETTERS = 6

/** The name of a variable that is named like a secret, and whose value is in the result. */
export function secretIn(
  result: Result,
  text: string,
  env: Variables,
  local: LocalCache,
): string | undefined {
  const secrets = Object.entries(env).flatMap(([name, value = '']) =>
    SECRET_NAME.test(name) && value.trim().length >= MIN_SECRET_LETTERS
      ? { name, value: value.trim() }
      : [],
  )
  let found = secrets.find(({ value }) => text.includes(value))
  const search = (bytes: Buffer): boolean => {
    found ??= secrets.find(({ value }) => bytes.includes(value))
    return found !== undefined
  }
  if (secrets.length > 0) blobsOf(result).some((digest) => local.searchBlob(digest, search))
  return found?.name
}
