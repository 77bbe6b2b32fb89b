/** The forms in which actions are kept: enough to name what has changed, and no variable's value. */
import { createHash, createHmac } from 'node:crypto'
import { LRUCache } from 'lru-cache'
import type { CommandFacts, Pairs } from './news.js'

export interface StoredCommand {
  args: string[]
  /** By name, a keyed hash. */
  env: Record<string, string>
  platform: Record<string, string>
}

/** `target` has made the file in the same build. */
export type InputFile = [path: string, digest: string, target?: string]

export interface InputSet {
  files: InputFile[]
  /** The ids of further sets. */
  sets: string[]
}

/** The arguments beyond are kept as one hash. */
const MAX_ARGUMENT_LETTERS = 8192
const MAX_PAIRS = 500
const SECRET_NAME = /TOKEN|SECRET|PASS|CREDENTIAL|AUTH|KEY|COOKIE/i
/** A shorter value is in many arguments by chance. */
const MIN_HIDDEN_LETTERS = 6
const SECRET_WORD = '(?:token|secret|passw(?:or)?d|credentials?|(?:api|access|private)[_-]?key)'
/** `--token=X`, `Bearer X` and `https://name:X@host`. */
const SECRET_PART = new RegExp(
  String.raw`(${SECRET_WORD}\w{0,20}["']?[=:] ?["']?|--\w{0,20}-?${SECRET_WORD} |\b(?:Bearer|Basic) |://[^\s/:@]{0,100}:(?=[^\s/@]{1,500}@))([^\s"'@]+)`,
  'gi',
)
const SECRET_FLAG = new RegExp(`^--?[\\w-]{0,40}${SECRET_WORD}$`, 'i')
const CONFIGURATION = /(?<=bazel-out\/)[^/\s]+(?=\/)/g

export function shortHash(text: string, letters: number): string {
  return createHash('sha256').update(text).digest('hex').slice(0, letters)
}

/** Bazel puts outputs below a folder that it names after flags such as `-c opt`. */
export function withoutConfiguration(text: string): string {
  return text.replace(CONFIGURATION, '*')
}

export function configurationsIn(args: readonly string[]): string[] {
  return [...new Set(args.join(' ').match(CONFIGURATION))]
}

export const TARGET_SLOT_LETTERS = 12

/** The runs of one action have one slot. It starts with that of all the target's actions of its kind. */
export function slotOf(target: string, mnemonic: string, output: string | undefined): string {
  const start = shortHash(`${mnemonic} ${target}`, TARGET_SLOT_LETTERS)
  return output === undefined ? start : start + shortHash(withoutConfiguration(output), 12)
}

export class Fingerprints {
  readonly #hashes = new LRUCache<string, string>({
    maxSize: 1024 * 1024,
    sizeCalculation: (_, text) => text.length + 100,
  })

  constructor(private readonly key: string) {}

  commandText({ args, env, platform }: CommandFacts): string {
    const hashed = (pairs: Pairs): Record<string, string> =>
      Object.fromEntries(
        pairs.slice(0, MAX_PAIRS).map(([name, value]) => [name.slice(0, 200), this.#hash(value)]),
      )
    const command: StoredCommand = {
      args: this.#argumentsOf(args, [...env, ...platform].slice(0, MAX_PAIRS)),
      env: hashed(env),
      platform: hashed(platform),
    }
    return JSON.stringify(command)
  }

  /** A variable's value becomes its name, and any other secret its keyed hash. */
  #argumentsOf(args: readonly string[], variables: Pairs): string[] {
    const hidden = variables.filter(
      ([name, value]) =>
        value.length >= MIN_HIDDEN_LETTERS && (SECRET_NAME.test(name) || !/^[/.]/.test(value)),
    )
    const kept: string[] = []
    let roomLetters = MAX_ARGUMENT_LETTERS
    for (const [at, given] of args.entries()) {
      roomLetters -= given.length + 3
      if (roomLetters < 0)
        return [...kept, `(further arguments ${this.#hash(args.slice(at).join('\0'))})`]
      let arg = SECRET_FLAG.test(args[at - 1] ?? '') ? `(hidden ${this.#hash(given)})` : given
      for (const [name, value] of hidden)
        arg = arg.replaceAll(value, () => `$${name.slice(0, 200)}`)
      kept.push(
        arg.replace(SECRET_PART, (_, start, value) => `${start}(hidden ${this.#hash(value)})`),
      )
    }
    return kept
  }

  #hash(text: string): string {
    let hash = this.#hashes.get(text)
    if (!hash) {
      hash = createHmac('sha256', this.key).update(text).digest('hex').slice(0, 12)
      this.#hashes.set(text, hash)
    }
    return hash
  }
}
