// REAPI messages written out by field number, independently of the product's own definitions.

function varint(value) {
  const bytes = []
  for (let rest = BigInt.asUintN(64, BigInt(value)); ; rest >>= 7n) {
    bytes.push(Number(rest & 127n) + (rest < 128n ? 0 : 128))
    if (rest < 128n) return Buffer.from(bytes)
  }
}

/** A message of [field number, value] pairs. A value is a number, text, bytes or undefined. */
export const message = (...fields) => joined(fields)

/** `message` for more fields than a call can have arguments. */
export function joined(fields) {
  const parts = fields.flatMap(([number, value]) => {
    if (value === undefined) return []
    if (typeof value === 'number') return [varint(number * 8), varint(value)]
    return [varint(number * 8 + 2), varint(Buffer.byteLength(value)), Buffer.from(value)]
  })
  return Buffer.concat(parts)
}

export const digest = (of) => of && message([1, of.hash], [2, of.sizeBytes || undefined])

const named = (field, digestField, entries = {}) =>
  Object.entries(entries).map(([name, of]) => [
    field,
    message([1, name], [digestField, digest(of)]),
  ])

/** `files`, `trees` and `directories` map paths to digests. */
export function actionResult({ files, trees, directories, stdout, stderr, exitCode, worker }) {
  return joined([
    ...named(2, 2, files),
    ...named(3, 3, trees),
    ...named(3, 5, directories),
    [4, exitCode],
    [6, digest(stdout)],
    [8, digest(stderr)],
    [9, worker && message([1, worker], [3, message([1, Date.now() % 1e9])])],
  ])
}

export const directory = (files, directories) =>
  joined([...named(1, 2, files), ...named(2, 2, directories)])

export const tree = (root, ...children) => message([1, root], ...children.map((one) => [2, one]))

/** Reads a message into lists of values by field number. A value is a number or bytes. */
export function fieldsOf(bytes) {
  const fields = {}
  let at = 0
  const readVarint = () => {
    let value = 0n
    for (let shift = 0n; ; shift += 7n) {
      value |= BigInt(bytes[at] & 127) << shift
      if (bytes[at++] < 128) return Number(BigInt.asIntN(64, value))
    }
  }
  while (at < bytes.length) {
    const [tag, value] = [readVarint(), readVarint()]
    fields[tag >> 3] ??= []
    fields[tag >> 3].push(tag & 7 ? bytes.subarray(at, at + value) : value)
    if (tag & 7) at += value
  }
  return fields
}

/** The value at a path of field numbers. */
export const valueAt = (bytes, ...path) =>
  path.reduce((value, number) => value && fieldsOf(value)[number]?.[0], bytes)
