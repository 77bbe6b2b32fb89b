// Compact execution logs, written out by field number, independently of the product's own definitions.
import zstd from '@toondepauw/node-zstd'
import { sha256 } from './data.js'
import { joined, message } from './protobuf.js'

/** An entry after its length, which is a field without its tag. */
export const delimited = (entry) => message([1, entry]).subarray(1)

export const compressed = (bytes) => new zstd.Encoder(3).encode(bytes)

const pairs = (field, table = {}) =>
  Object.entries(table).map(([name, value]) => [field, message([1, name], [2, value])])

/** Its methods add an entry, and give that entry's id. */
export class LogWriter {
  #entries = [delimited(message([2, message([1, 'SHA-256'], [4, 'an-invocation'])]))]
  #lastId = 0

  add(field, content) {
    this.#entries.push(delimited(message([1, ++this.#lastId], [field, content])))
    return this.#lastId
  }

  file(path, content) {
    return this.add(3, message([1, path], [2, message([1, sha256(content)])]))
  }

  set(files, sets = []) {
    return this.add(6, joined([...sets.map((id) => [4, id]), ...files.map((id) => [5, id])]))
  }

  spawn({
    action,
    target,
    mnemonic,
    args = [],
    env,
    platform,
    inputs,
    tools,
    outputs = [],
    ranMs = 0,
  }) {
    const time = message([1, Math.floor(ranMs / 1000)], [2, (ranMs % 1000) * 1e6])
    return this.add(
      7,
      joined([
        ...args.map((arg) => [1, arg]),
        ...pairs(2, env),
        [3, joined(pairs(1, platform))],
        [4, inputs],
        [5, tools],
        ...outputs.map((id) => [6, message([5, id])]),
        [7, target],
        [8, mnemonic],
        [16, message([1, action])],
        [18, message([1, time])],
      ]),
    )
  }

  get plain() {
    return Buffer.concat(this.#entries)
  }

  finish() {
    return compressed(this.plain)
  }
}
