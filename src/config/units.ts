const SIZE = /^(\d+(?:\.\d+)?|\.\d+)\s*(?:([kmgtp])(i?)(b?)|b|bytes?)?$/i

/** Reads a size in bytes. `GB` counts in thousands; `GiB`, `Gi` and a bare `G` count in 1024s. */
export function parseSize(text: string): number | undefined {
  const [, amount, prefix, binary, byte] = SIZE.exec(text.trim()) ?? []
  if (amount === undefined) return undefined
  const power = prefix ? 'kmgtp'.indexOf(prefix.toLowerCase()) + 1 : 0
  const bytes = Math.round(Number(amount) * (byte && !binary ? 1000 : 1024) ** power)
  return Number.isSafeInteger(bytes) ? bytes : undefined
}

export function formatSize(bytes: number): string {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(1, bytes)) / 10))
  const unit = ['B', 'KiB', 'MiB', 'GiB', 'TiB'][power]
  return `${Number((bytes / 1024 ** power).toFixed(1))} ${unit}`
}

const DURATION_UNITS: [RegExp, number][] = [
  [/^(ms|milliseconds?)$/, 1],
  [/^(s|secs?|seconds?)$/, 1000],
  [/^(m|mins?|minutes?)$/, 60_000],
  [/^(h|hrs?|hours?)$/, 3_600_000],
  [/^(d|days?)$/, 86_400_000],
  [/^(w|weeks?)$/, 604_800_000],
]

/** Reads a duration such as `90s`, `30 days` or `1h30m`, in milliseconds. */
export function parseDuration(text: string): number | undefined {
  const trimmed = text.trim().toLowerCase()
  if (trimmed === '0') return 0
  if (/[\d\s]M\b/.test(text)) return undefined // Many tools read it as months.
  let [totalMs, end] = [0, 0]
  for (const [part, amount, unit = ''] of trimmed.matchAll(/(\d+(?:\.\d+)?)\s*([a-z]+)\s*/gy)) {
    totalMs += Number(amount) * (DURATION_UNITS.find(([names]) => names.test(unit))?.[1] ?? NaN)
    end += part.length
  }
  const isWhole = end > 0 && end === trimmed.length && Number.isSafeInteger(Math.round(totalMs))
  return isWhole ? Math.round(totalMs) : undefined
}

export function parseSwitch(text: string): boolean | undefined {
  if (/^(true|1|yes|on)$/i.test(text)) return true
  return /^(false|0|no|off)$/i.test(text) ? false : undefined
}
