/**
 * An entry's writer is the name of a credential. One that came through other servers has each name
 * on its way, as in `laptop via office`. Only the last is one that this server has checked.
 */
import { matchesPattern } from './namespace.js'

/** The most that a record has room for. */
export const MAX_WRITER_BYTES = 255
/** In place of a credential, for an entry that this server has copied from another. */
export const COPIER = 'upstream'
const VIA = ' via '

/** Where room is short, the earliest names give way: a client may have made those up. */
export function writerVia(earlier: string | undefined, name: string): string {
  let writer = name
  for (const one of (earlier ?? '')
    .replace(/\p{Cc}/gu, '?')
    .split(VIA)
    .reverse()) {
    const room = Buffer.alloc(Math.max(0, MAX_WRITER_BYTES - Buffer.byteLength(VIA + writer)))
    const kept = room.toString('utf8', 0, room.write(one))
    if (kept === '') break
    writer = kept + VIA + writer
  }
  return writer
}

/** The credential that an upload counts against. */
export function lastWriter(writer: string): string {
  const at = writer.lastIndexOf(VIA)
  return at === -1 ? writer : writer.slice(at + VIA.length)
}

/** The writer as another server knows it. That takes ours to be `name`, or else has given it to us. */
export function writerThere(writer: string, name: string): string {
  if (lastWriter(writer) !== COPIER) return writerVia(writer, name)
  return writer.slice(0, -(VIA + COPIER).length)
}

/** Whether any name on its way matches. */
export function matchesWriter(pattern: string, writer: string): boolean {
  return matchesPattern(`*${VIA}${pattern}${VIA}*`, VIA + writer + VIA)
}
