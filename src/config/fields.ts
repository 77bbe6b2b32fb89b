/** The kinds of value that a setting can have. Each also accepts text, as variables hold it. */
import { z } from 'zod'
import { type Address, parseAddress } from './address.js'
import { parseTime } from './times.js'
import { formatSize, parseDuration, parseSize, parseSwitch } from './units.js'
import { parseUrlPattern, type UrlPattern } from './url-pattern.js'

/** Node's timers fire at once when given more. */
const MAX_TIMER_MS = 24 * 86_400_000

function parsed<Input, Value>(parse: (text: string) => Value | undefined, expected: string) {
  return z.custom<Input>().transform((given, context): Value => {
    // TOML has dates of its own, which print as they were written.
    const input = given instanceof Date ? given.toJSON() : given
    const isScalar = ['string', 'number', 'boolean'].includes(typeof input)
    const value = isScalar ? parse(String(input)) : undefined
    if (value !== undefined) return value
    const found = isScalar ? JSON.stringify(input) : 'this'
    const message = input === undefined ? 'is missing' : `${found} is not valid`
    context.addIssue({ code: 'custom', message: `${message}. Use ${expected}` })
    return z.NEVER
  })
}

export function size(leastBytes = 0) {
  return parsed<string | number, number>(parseSize, 'a size such as "50GiB" or "500 MB"').refine(
    (bytes) => bytes >= leastBytes,
    `must be at least ${formatSize(leastBytes)}. A number without a unit counts bytes`,
  )
}

/** A size, or a percentage of some other size. */
export function sizeOrShare(leastBytes: number) {
  const parse = (text: string): { bytes: number } | { share: number } | undefined => {
    const share = Number(/^\s*([\d.]+)\s*%\s*$/.exec(text)?.[1]) / 100
    if (share > 0 && share <= 1) return { share }
    const bytes = parseSize(text) ?? 0
    return bytes >= leastBytes ? { bytes } : undefined
  }
  const expected = `a share such as "25%", or a size of at least ${formatSize(leastBytes)} such as "10GiB"`
  return parsed<string | number, NonNullable<ReturnType<typeof parse>>>(parse, expected)
}

export function duration(leastMs = 0) {
  return parsed<string, number>(parseDuration, 'a duration such as "30s", "5m" or "30d"').refine(
    (ms) => ms >= leastMs,
    `must be at least ${leastMs}ms`,
  )
}

export function timer(leastMs = 0) {
  return duration(leastMs).refine((ms) => ms <= MAX_TIMER_MS, 'must be at most 24d')
}

/** A point in time, in Unix milliseconds. */
export const time = parsed<string | Date, number>(
  (text) => parseTime(text, 'utc'),
  'a date such as 2030-01-31, or a time such as 2030-01-31T12:00:00Z',
)

export const fraction = parsed<number | string, number>((text) => {
  const value = text.trim().endsWith('%') ? Number(text.trim().slice(0, -1)) / 100 : Number(text)
  return value > 0 && value <= 1 ? value : undefined
}, 'a fraction above 0 and at most 1, such as 0.9')

function parseCount(text: string): number | undefined {
  return /^\s*[1-9]\d{0,8}\s*$/.test(text) ? Number(text) : undefined
}

export const count = parsed<number | string, number>(parseCount, 'a whole number from 1 up')

export function countOrAuto(most: number) {
  return parsed<number | string, number | 'auto'>((text) => {
    if (text.trim().toLowerCase() === 'auto') return 'auto'
    const value = parseCount(text)
    return value !== undefined && value <= most ? value : undefined
  }, `"auto", or a whole number from 1 to ${most}`)
}

export const flag = parsed<boolean | string, boolean>(
  (text) => parseSwitch(text.trim()),
  'true or false',
)

export function oneOf<const Choice extends string>(choices: readonly Choice[]) {
  return parsed<Choice, Choice>(
    (text) => choices.find((choice) => choice.toLowerCase() === text.trim().toLowerCase()),
    `one of ${choices.map((choice) => `"${choice}"`).join(', ')}`,
  )
}

export const address = parsed<string, Address>(parseAddress, '"HOST:PORT" or "unix:PATH"')

export const unixAddress = parsed<string, { path: string }>((text) => {
  const given = parseAddress(text)
  return given && 'path' in given ? given : undefined
}, '"unix:PATH". It cannot be a network port')

export const url = parsed<string, string>(
  (text) => (/^https?:\/\//.test(text.trim()) && URL.canParse(text) ? text.trim() : undefined),
  'a URL that starts with https:// or http://',
)

export const grpcUrl = parsed<string, string>(
  (text) =>
    /^(grpcs?:\/\/(?:[\w.-]+|\[[\da-f:]+\])(?::\d{1,5})?)\/?$/i
      .exec(text.trim())?.[1]
      ?.toLowerCase(),
  'a URL without a path, such as "grpcs://cache.example.com:443"',
)

export const urlPattern = parsed<string, UrlPattern>(
  parseUrlPattern,
  'a URL with * for any text, such as "https://github.com/*", without a user or a query',
)

/** Its errors never repeat the value, which may be a secret. */
export const text = z
  .string({ error: (issue) => (issue.input === undefined ? 'is missing' : 'must be in quotes') })
  .min(1, 'cannot be empty')

/** A list, or its items in one comma-separated text. */
export function listOf<Item extends z.ZodType>(item: Item, leastItems = 1) {
  const split = (input: readonly z.input<Item>[]): unknown => {
    if (typeof input !== 'string') return input
    const parts = (input as string).split(',').map((part) => part.trim())
    // A stray comma must not add an empty item, which would name the default namespace.
    return parts.length > 1 ? parts.filter((part) => part !== '') : parts
  }
  return z.preprocess(split, z.array(item, 'must be a list').min(leastItems, 'cannot be empty'))
}

export function table<Shape extends z.ZodRawShape>(shape: Shape) {
  return z.strictObject(shape, {
    error: (issue) =>
      issue.code === 'unrecognized_keys'
        ? `The keys here are ${Object.keys(shape).join(', ')}`
        : 'must be a table of keys, such as a [section]',
  })
}

export function tables<Table extends z.ZodType>(entry: Table) {
  return z.array(entry, {
    error: (issue) =>
      issue.input === undefined
        ? 'is missing'
        : 'must be a list of tables, each headed with [[double brackets]]',
  })
}
