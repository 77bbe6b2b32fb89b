import { resolvePath } from '../settings.js'

const QUOTED_OR_COMMENT = /"[^"\n]*"|'[^'\n]*'|(?<!\S)#.*/g

/** What a config has in places that were not understood. Any of it may be a credential. */
export class StrayText {
  readonly words = new Set<string>()
  #text = ''

  constructor(private readonly baseDir: string) {}

  /** Takes a value of any shape, with its keys. */
  add(value: unknown): void {
    if (Array.isArray(value)) {
      for (const item of value) this.add(item)
    } else if (typeof value === 'object' && value !== null) {
      this.add(Object.entries(value))
    } else {
      this.#text += `${withoutComments(String(value))}\n`
      for (const word of wordsIn(String(value))) this.words.add(word)
    }
  }

  includes(text: string): boolean {
    return this.#text.includes(text)
  }

  namesPath(file: string | undefined): boolean {
    return [...this.words].some((word) => resolvePath(word, this.baseDir) === file)
  }
}

/** All that a damaged text may have meant as one value, outside its comments. */
export function wordsIn(damaged: string): string[] {
  const text = withoutComments(damaged)
  const quoted = (text.match(QUOTED_OR_COMMENT) ?? []).map((one) => one.slice(1, -1))
  const parted = [/[^!-~]/, /[^!-~]|["']/, /[^!-~]|["',;=[\]{}]/].flatMap((gap) => text.split(gap))
  return [text, ...quoted, ...parted].map((word) => word.trim()).filter((word) => word !== '')
}

function withoutComments(text: string): string {
  return text.replace(QUOTED_OR_COMMENT, (found) => (found.startsWith('#') ? '' : found))
}
