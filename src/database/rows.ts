/** Between our values and a driver's. */
import type { Parameter, Row, Value } from './database.js'

export function columnsOf(row: Row): string[] {
  return Object.keys(row).map((field) => field.replace(/[A-Z]/g, '_$&').toLowerCase())
}

export function rowsFrom<Found>(columns: readonly string[], values: readonly Value[][]): Found[] {
  const fields = columns.map((name) => name.replace(/_(.)/g, (_, one) => one.toUpperCase()))
  return values.map((row) => {
    const found: Record<string, Value | undefined> = {}
    for (const [at, field] of fields.entries()) found[field] = row[at]
    return found as Found
  })
}

/** PostgreSQL takes no NUL and no half of a surrogate pair, which JSON has as escapes. */
export function jsonOf(list: readonly unknown[]): string {
  return JSON.stringify(list).replace(/\\(?:\\|u0000|ud[89a-f]..)/g, (one) =>
    one === '\\\\' ? one : '\ufffd',
  )
}

export function bound(parameter: Parameter): Value {
  if (typeof parameter === 'string') return parameter.replaceAll('\0', '\ufffd')
  return typeof parameter === 'object' && parameter ? jsonOf(parameter) : parameter
}
