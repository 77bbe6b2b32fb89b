/** Takes the values of variables, and whatever else looks like a secret, out of arguments. */
import type { Pairs } from './news.js'

const SECRET_NAME = /TOKEN|SECRET|PASS|PWD|PIN|CRED|AUTH|KEY|COOKIE|SESSION/i
/** A shorter value is within many words by chance, and is hidden only where it is a word itself. */
const MIN_LETTERS = 4
/** What quoting adds to a value or changes in it, and what parts the arguments. */
const QUOTING = /[\s\0\\'"`$]/g
const LETTER = /[a-z\d]/i

const WORD = '(?:token|secret|passw(?:or)?d|passphrase|credentials?|(?:api|access|private)[_-]?key)'
const SHELL_WORD = String.raw`(?:\\.|"(?:\\.|[^"\\])*"?|'[^']*'?|[^\s"'\\])+`
/** Each has what stays, and then what is hidden. No quantifier can try a text twice. */
const SECRETS = [
  // A whole argument, whose value may have spaces.
  String.raw`^([\w.=-]{0,100}?${WORD}\w{0,20}=)(.+)`,
  String.raw`(\b(?:authorization|cookie): ?)([^"'\n]+)`,
  String.raw`(${WORD}\w{0,20}\\?["']? ?[=:] ?|-${WORD} +|\b(?:Bearer|Basic) +)(${SHELL_WORD})`,
  String.raw`(://)([^\s/]{1,500})(?=@)`,
].map((source) => new RegExp(source, 'gis'))
const SECRET_FLAG = new RegExp(`^--?[\\w-]{0,40}${WORD}$`, 'i')
/** Most commands have none of these, and need no closer look. */
const HINT = /token|secret|pass|credential|key|authorization|cookie|bearer|basic|:\/\//i

/** Each value becomes `$NAME`, however it is quoted, and also where it spans arguments. */
export function withoutValues(args: readonly string[], variables: Pairs): readonly string[] {
  if (variables.length === 0) return args
  const text = args.join('\0')
  const bare = text.replace(QUOTING, '')
  let places: number[] | undefined
  /** For each letter of `text`, the variable that it is from. */
  const owners: (string | undefined)[] = []
  for (const { name, needle, skipped } of needlesOf(variables)) {
    for (let at = bare.indexOf(needle); at !== -1; ) {
      places ??= placesIn(text)
      const [start = 0, last = 0] = [places[at + skipped], places[at + needle.length - 1]]
      const isWithinWord = LETTER.test((text[start - 1] ?? '') + (text[last + 1] ?? ''))
      const isHidden = needle.length >= MIN_LETTERS || !isWithinWord
      if (isHidden) for (let one = start; one <= last; one++) owners[one] ??= name
      at = bare.indexOf(needle, at + (isHidden ? needle.length : 1))
    }
  }
  if (owners.length === 0) return args
  let start = 0
  return args.map((arg) => {
    let kept = ''
    for (let at = 0; at < arg.length; at++) {
      const owner = owners[start + at]
      if (owner === undefined) kept += arg[at]
      else if (at === 0 || owners[start + at - 1] !== owner) kept += `$${owner}`
    }
    start += arg.length + 1
    return kept
  })
}

/** What to look for, the longest first. Its first `skipped` letters stay. */
function needlesOf(variables: Pairs): { name: string; needle: string; skipped: number }[] {
  const needles = variables.flatMap(([name, value]) => {
    // Flags are full of values such as 1, which say nothing unless they follow their name.
    const isCommon = value.length < MIN_LETTERS - 1 && !SECRET_NAME.test(name)
    const start = isCommon ? `${name}=`.replace(QUOTING, '') : ''
    const inUrl = encodeURIComponent(value.replace(/\p{Cs}/gu, ''))
    const forms = [value, JSON.stringify(value), inUrl].map((one) => one.replace(QUOTING, ''))
    return [...new Set(forms)]
      .filter(Boolean)
      .map((form) => ({ name, needle: start + form, skipped: start.length }))
  })
  return needles.sort((a, b) => b.needle.length - a.needle.length)
}

/** For each letter that is no quoting, its place. */
function placesIn(text: string): number[] {
  const marked = text.replace(QUOTING, '\0')
  const places: number[] = []
  for (let at = 0; at < marked.length; at++) if (marked[at] !== '\0') places.push(at)
  return places
}

/** What follows `--token`, `password=`, `Bearer` and the like goes through `hide`. */
export function withoutSecrets(
  args: readonly string[],
  hide: (secret: string) => string,
): readonly string[] {
  if (!HINT.test(args.join(' '))) return args
  return args.map((arg, at) => {
    if (SECRET_FLAG.test(args[at - 1] ?? '')) return hide(arg)
    return SECRETS.reduce(
      (text, pattern) => text.replace(pattern, (_, start, secret) => start + hide(secret)),
      arg,
    )
  })
}
