import { MAX_RECORD_BYTES } from '../result.js'

/** Of the lists of inputs that runs of one command have had. */
export const MAX_LISTS = 8

/** The first of the lists, and as many of the others as there is room for. */
export function listsRecord(field: string, lists: readonly object[]): string {
  const texts = new Set(lists.map((list) => JSON.stringify(list)))
  let roomBytes = MAX_RECORD_BYTES / 4
  const kept = [...texts].slice(0, MAX_LISTS).filter((text) => {
    roomBytes -= text.length
    return roomBytes > 0
  })
  return `{"${field}":[${kept.join()}]}`
}

/** For a part of a list, which may come from the server. */
export function areTexts(value: unknown): value is string[] {
  return (
    Array.isArray(value) && value.every((one) => typeof one === 'string' && !one.includes('\0'))
  )
}
