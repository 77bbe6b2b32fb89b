/**
 * An entry that an upstream has given, is due to take or has taken says so in its attributes, and
 * names that upstream. The mark is written with the entry, so that no crash or eviction can part them.
 */
import { randomInt } from 'node:crypto'
import {
  type Attributes,
  attributesOf,
  firstWrittenMs,
  provenance,
  versionOf,
} from '../cache/provenance.js'
import type { Candidate } from '../cache/removals/removal.js'
import { blake3Of } from '../content/blake3.js'
import type { EntryInfo } from '../store/entries.js'
import type { EntryKey, Kind } from '../store/key.js'
import { COPIER, writerVia } from '../store/writers.js'
import type { Description } from './link/description.js'

/** A blob is not stored again once it is sent, so it stays `due`. */
export type Mark = 'fetched' | 'due' | 'sent'

const START = '{"upstream":"'
const MARK = /^\{"upstream":"(fetched|due|sent)(?:@(\w+))?/

/** Without a user and a password. */
export function shownUpstream(url: string): string {
  const { origin, pathname } = new URL(url)
  return origin + pathname.replace(/\/+$/, '')
}

/** The marks of the upstream at one URL. */
export class Marks {
  readonly id: string

  constructor(url: string) {
    this.id = blake3Of(shownUpstream(url)).slice(0, 8)
  }

  /** Undefined for an entry that is ours alone, or that has to do with another upstream. */
  of({ kind }: EntryKey, { attributes, writer }: EntryInfo): Mark | undefined {
    // In format 1 of the marks, a blob has none, and no other names its upstream.
    if (attributes === undefined) return kind === 'cas' && writer === COPIER ? 'fetched' : undefined
    const [, mark, id = this.id] = MARK.exec(attributes) ?? []
    return id === this.id ? (mark as Mark | undefined) : undefined
  }

  /** The attributes for a client's write that is to be sent. `given` are those that it has anyway. */
  forWrite(kind: Kind, given?: Attributes): Attributes {
    // Two servers can take a write of one length in one millisecond.
    const version = kind === 'cas' ? undefined : `${Date.now()}-${randomInt(2 ** 40)}`
    return { upstream: `due@${this.id}`, ...provenance(undefined, version), ...given }
  }

  /** An entry's attributes with another mark, or with none. */
  changed(info: EntryInfo, mark: Mark | undefined, more?: Attributes): string {
    const { upstream: _, ...own } = attributesOf(info)
    const first = provenance(firstWrittenMs(info), versionOf(info))
    return JSON.stringify({ upstream: mark && `${mark}@${this.id}`, ...own, ...first, ...more })
  }

  /** What a copy of the upstream's entry is stored with. */
  forCopy(
    logicalBytes: number,
    { writer, writtenMs, version, attributes }: Description,
  ): EntryInfo {
    const all = { upstream: `fetched@${this.id}`, ...provenance(writtenMs, version), ...attributes }
    const copier = writerVia(writer, COPIER)
    return { logicalBytes, writer: copier, writtenMs: Date.now(), attributes: JSON.stringify(all) }
  }
}

/** Whichever upstream it was written for. */
export function isDueAnywhere({ attributes }: EntryInfo): boolean {
  return attributes?.startsWith(`${START}due`) ?? false
}

/** In format 1, a write is `sent` from the start, and only the queue knows better. */
export function isFormat1({ attributes }: EntryInfo): boolean {
  return attributes === undefined || /^\{"upstream":"\w+[ "]/.test(attributes)
}

/** The version that the upstream has of it, if that is known. */
export function versionThere(info: EntryInfo): string | undefined {
  const { version, upstream } = attributesOf(info)
  return version ?? upstream?.split(' ')[1]
}

/** An entry that the upstream offers. */
export function offered(key: EntryKey, { writer, writtenMs }: Description): Candidate {
  return { key, writer: writerVia(writer, COPIER), firstMs: writtenMs }
}
