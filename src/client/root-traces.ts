/** Finds a checkout's path in what a command made, however the command has spelled it. */

/** What stands between a path's words once it is escaped for C, Make, JSON, a URL or HTML. */
const GAP = String.raw`(?:%[\dA-Fa-f]{2}|\\(?:[0-7]{3}|x[\dA-Fa-f]{2}|u[\dA-Fa-f]{4})|&#?\w{1,7};|[^A-Za-z\d\0]){1,64}?`
/** gzip, zip, zstd, xz, bzip2, lz4, lzma, 7z, compress, zlib, PNG, PDF, WOFF and squashfs. */
const COMPRESSED =
  /^(?:1f8b08|504b0304|28b52ffd|fd377a585a|425a683|04224d18|5d0000|377abcaf|1f9d|78(?:01|9c|da)|89504e47|25504446|774f46|68737173)/
/** A member of a tar or ar archive that is gzip, zip, zstd or xz, and a compressed section of an ELF file. */
const COMPRESSED_PART =
  // biome-ignore lint/suspicious/noControlCharactersInRegex: they are binary formats
  /[\0\n](?:\x1f\x8b\x08[\0-\x1f].{4}[\0\x02\x04][\0\x03\xff]|PK\x03\x04|\x28\xb5\x2f\xfd|\xfd7zXZ\0)|\x01\0{7}.{4}\0{4}[\x01-\x10]\0{7}\x78[\x01\x5e\x9c\xda]|ZLIB\0{4}/s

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

/** A test for bytes that have a root in base64, as a source map within a script does. */
export function base64Finder(roots: readonly string[]): (bytes: Buffer) => boolean {
  const middles = roots.flatMap((root) =>
    [0, 1, 2].map((skipped) => {
      const rest = Buffer.from(root).subarray(skipped)
      return rest.subarray(0, rest.length - (rest.length % 3)).toString('base64')
    }),
  )
  return (bytes) => middles.some((middle) => middle.length >= 8 && bytes.includes(middle))
}

/** Whether bytes are compressed or hold gcc's LTO data, in which no path can be seen. */
export function isOpaque(bytes: Buffer): boolean {
  const isCompressed =
    COMPRESSED.test(bytes.toString('hex', 0, 5)) ||
    (bytes.includes(0) && COMPRESSED_PART.test(bytes.toString('latin1')))
  return isCompressed || bytes.includes('.gnu.lto_')
}
