/** The forms in which actions are kept: enough to name what has changed, and no variable's value. */
import { hash } from 'node:crypto'
import { LRUCache } from 'lru-cache'
import type { CommandFacts, Pairs } from './news.js'
import { withoutSecrets, withoutValues } from './secrets.js'

export interface StoredCommand {
  args: readonly string[]
  /** A keyed hash of them as they were given, since what is hidden depends on the variables. */
  given: string
  /** By name, a keyed hash. */
  env: Record<string, string>
  platform: Record<string, string>
}

/** `target` has made the file in the same build. Without one, it may be a link to `source`. */
export type InputFile = [path: string, digest: string, target?: string, source?: string]

export interface InputSet {
  files: InputFile[]
  /** The ids of further sets. */
  sets: string[]
}

/** A `StoredCommand` or an `InputSet` as JSON. */
export type Part = { id: string; body: string }

/** Most parts are in the database already, and their text is never made. */
export interface Draft {
  id: string
  /** About as many as it holds, and as its text has. */
  letters: number
  body(): string
}

/** The arguments beyond are kept as one hash. */
const MAX_ARGUMENT_LETTERS = 8192
const MAX_PAIRS = 500
const ID_LETTERS = 24
const MAX_NAME_LETTERS = 100
const CONFIGURATION = /bazel-out\/[^/\s]{1,200}(?=\/)/g
const HASHED = /\((hidden|further-arguments):[\da-f]{12}\)/g

export function draftOf(set: InputSet): Draft {
  const body = JSON.stringify(set)
  // The sets of one package come together, and with one start they share their pages of an index.
  const start = shortHash(set.files[0]?.[0].split('/').at(-2) ?? '', 4)
  return { id: start + shortHash(body, ID_LETTERS), letters: body.length, body: () => body }
}

/** `lacking` picks from their ids. */
export async function lackingIn(
  drafts: Draft[],
  lacking: (ids: string[]) => Promise<string[]>,
): Promise<Part[]> {
  const byId = new Map(drafts.map((draft) => [draft.id, draft]))
  const ids = await lacking([...byId.keys()])
  return ids.map((id) => ({ id, body: (byId.get(id) as Draft).body() }))
}

/** A hash that is shown could be compared with that of a guess. */
export function withoutHashes(arg: string): string {
  return arg.replace(HASHED, '($1)')
}

export function shortHash(text: string, letters: number): string {
  return hash('sha256', text).slice(0, letters)
}

/** Bazel puts outputs below a folder that it names after flags such as `-c opt`. */
export function withoutConfiguration(text: string): string {
  return text.replace(CONFIGURATION, 'bazel-out/*')
}

export function configurationsIn(args: readonly string[]): string[] {
  return [...new Set(args.join(' ').match(CONFIGURATION))]
}

const TARGET_SLOT_LETTERS = 12

/** The runs of one action have one slot. It starts with that of all the target's actions of its kind. */
export function slotOf(target: string, mnemonic: string, output: string | undefined): string {
  const start = shortHash(`${mnemonic} ${target}`, TARGET_SLOT_LETTERS)
  return output === undefined ? start : start + shortHash(withoutConfiguration(output), 12)
}

export class Fingerprints {
  /** Of variables' values, which most commands share. */
  readonly #hashes = new LRUCache<string, string>({
    maxSize: 1024 * 1024,
    sizeCalculation: (_, text) => text.length + 100,
    memoMethod: (text) => this.#hash(text),
  })

  constructor(private readonly key: string) {}

  commandOf(facts: Omit<CommandFacts, 'output'>): Draft {
    const { args, env, platform } = facts
    const all = `${JSON.stringify([env, platform, args.length])}${args.join('\0')}`
    const body = (): string => JSON.stringify(this.#stored(facts))
    return { id: this.#hash(all, ID_LETTERS), letters: all.length, body }
  }

  #stored({ args, env, platform }: Omit<CommandFacts, 'output'>): StoredCommand {
    const variables = [...env, ...platform].map(
      ([name, value]) => [name.slice(0, MAX_NAME_LETTERS), value] as const,
    )
    // To look for the values of more would take too long.
    const maxLetters = variables.length > MAX_PAIRS ? 0 : MAX_ARGUMENT_LETTERS
    let letters = 0
    const cut = args.findIndex((arg) => {
      letters += arg.length + 1
      return letters > maxLetters
    })
    const first = cut === -1 ? args : args.slice(0, cut)
    const plain = withoutValues(first, first.length > 0 ? variables : [])
    const kept = withoutSecrets(plain, (secret) => `(hidden:${this.#hash(secret)})`)
    const further =
      cut === -1 ? [] : [`(further-arguments:${this.#hash(args.slice(cut).join('\0'))})`]
    return {
      args: [...kept, ...further],
      given: this.#hash(args.join('\0')),
      env: this.#tableOf(variables.slice(0, env.length)),
      platform: this.#tableOf(variables.slice(env.length)),
    }
  }

  #tableOf(pairs: Pairs): Record<string, string> {
    const kept = pairs.slice(0, MAX_PAIRS).map(([name, value]) => [name, this.#hashes.memo(value)])
    if (pairs.length > MAX_PAIRS)
      kept.push(['(further)', this.#hash(JSON.stringify(pairs.slice(MAX_PAIRS)))])
    return Object.fromEntries(kept)
  }

  /** Nobody can extend a hash that is cut this short, so it needs no HMAC, which is slower. */
  #hash(text: string, letters = 12): string {
    return shortHash(this.key + text, letters)
  }
}
