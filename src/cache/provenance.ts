/**
 * An entry that has come from another server, or was stored again, keeps the time and the version of
 * its first writing in its attributes. `writtenMs` is always when it was stored here.
 */
import type { EntryInfo } from '../store/entries.js'

export type Attributes = Record<string, string>

export function attributesOf({ attributes }: Pick<EntryInfo, 'attributes'>): Attributes {
  return attributes === undefined ? {} : JSON.parse(attributes)
}

export function firstWrittenMs(info: EntryInfo): number {
  return Number(attributesOf(info).written ?? info.writtenMs)
}

/** It changes with each write by a client, and with nothing else. */
export function versionOf(info: EntryInfo): string {
  return attributesOf(info).version ?? `${info.writtenMs}-${info.logicalBytes}`
}

export function provenance(writtenMs: number | undefined, version: string | undefined): Attributes {
  return {
    ...(writtenMs !== undefined && { written: String(writtenMs) }),
    ...(version !== undefined && { version }),
  }
}

/** What a client has stored beside the content: Turborepo's headers. */
export function clientAttributes(attributes: object): Attributes {
  return Object.fromEntries(
    Object.entries(attributes).filter(([name]) => name.startsWith('x-artifact-')),
  )
}
