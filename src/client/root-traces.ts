/** Finds a checkout's path in what a command made, however the command has spelled it. */

/** What stands between a path's words once it is escaped for C, Make, JSON, a URL or HTML. */
const GAP = String.raw`(?:%[\dA-Fa-f]{2}|\\(?:[0-7]{3}|x[\dA-Fa-f]{2}|u[\dA-Fa-f]{4})|&#?\w{1,7};|[^A-Za-z\d\0]){1,64}?`
/** gzip, zip, zstd, xz and bzip2. */
const COMPRESSED = /^(?:1f8b08|504b0304|28b52ffd|fd377a585a|425a683)/

function wordsOf(file: string): string[] {
  return file.match(/[A-Za-z\d]+/g) ?? []
}

function utf32Of(text: string): Buffer {
  return Buffer.from(Uint32Array.from([...text], (one) => one.codePointAt(0) ?? 0).buffer)
}

/** The ways to the root from outside it: `../b/c` and `../c` for `/a/b/c`. */
function relativeSpellings(root: string): string[] {
  const names = root.split('/').slice(1)
  return names.map((_, at) => String.raw`\.\.\\?/${wordsOf(names.slice(at).join('/')).join(GAP)}\b`)
}

/** A test for bytes. A compiler writes a relative path only as it was given, so its key has it. */
export function traceFinder(
  roots: readonly string[],
  findsRelative: boolean,
): (bytes: Buffer) => boolean {
  const finders = roots.map((root) => {
    const words = wordsOf(root)
    const exact = [Buffer.from(root), Buffer.from(root, 'utf16le'), utf32Of(root)]
    const escaped = [
      ...(words.length > 1 ? [words.join(GAP)] : []),
      ...(words.length > 0 && findsRelative ? relativeSpellings(root) : []),
    ]
    return (bytes: Buffer): boolean =>
      exact.some((spelling) => bytes.includes(spelling)) ||
      (escaped.length > 0 &&
        bytes.includes(words.at(-1) ?? '') &&
        new RegExp(escaped.join('|')).test(bytes.toString('latin1')))
  })
  return (bytes) => finders.some((finds) => finds(bytes))
}

/** Whether bytes start a compressed file or hold gcc's LTO data, in which no path can be seen. */
export function isOpaque(bytes: Buffer): boolean {
  return COMPRESSED.test(bytes.toString('hex', 0, 5)) || bytes.includes('.gnu.lto_')
}
