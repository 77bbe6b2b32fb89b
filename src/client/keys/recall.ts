import path from 'node:path'
import { blake3Of } from '../../content/blake3.js'
import type { LocalCache } from '../tiers/local-cache.js'
import { identityOf, isSettled, stampOf, statOrNothing } from './file-hashes.js'
import type { Memory } from './memory.js'

/** Raise it when an answer's form or meaning changes. */
const ANSWER_VERSION = 3

/** The paths on which a tool's answer depends, with their state when it was asked. */
export class Watch {
  readonly stamps = new Map<string, string>()
  isSteady = true
  readonly #startMs = Date.now()

  /** A file, the entries of a folder, or that nothing is there. Says whether something is. */
  content(file: string): boolean {
    const stat = statOrNothing(file)
    if (stat && !isSettled(stat, this.#startMs)) this.isSteady = false
    this.stamps.set(stat ? file : firstMissingStep(file), stampOf(stat))
    return stat !== undefined
  }

  /** Only which folder the path leads to, if any. */
  folder(dir: string): boolean {
    const identity = identityOf(statOrNothing(dir))
    this.stamps.set(`${dir}/.`, identity)
    return identity !== ''
  }
}

/** Many places that a tool searches lie below the same missing folder, and one look covers them. */
function firstMissingStep(file: string): string {
  const above = path.dirname(file)
  return above === file || statOrNothing(above) ? file : firstMissingStep(above)
}

interface Answer<Value> {
  value: Value
  stamps: [string, string][]
  isSteady: boolean
}

function holds({ stamps, isSteady }: Answer<unknown>): boolean {
  return (
    isSteady &&
    stamps.every(([file, stamp]) => {
      const stat = statOrNothing(file)
      return (file.endsWith('/.') ? identityOf(stat) : stampOf(stat)) === stamp
    })
  )
}

export interface Recalling {
  memory: Memory
  local: LocalCache
}

/**
 * A tool's answer to a question, from memory or the local cache while all that it watched is
 * unchanged. `outer` is the watch of an answer that builds on this one.
 */
export async function recall<Value>(
  { memory, local }: Recalling,
  question: unknown[],
  ask: (watch: Watch) => Promise<Value>,
  outer?: Watch,
): Promise<Value> {
  const text = JSON.stringify([ANSWER_VERSION, ...question])
  const renew = async (): Promise<Answer<Value>> => {
    const id = blake3Of(text)
    let answer: Answer<Value> | null = JSON.parse(local.readRecord('memo', id) ?? 'null')
    if (!answer || !holds(answer)) {
      const watch = new Watch()
      answer = { value: await ask(watch), stamps: [...watch.stamps], isSteady: watch.isSteady }
      if (answer.isSteady) local.writeRecord('memo', id, JSON.stringify(answer))
    }
    memory.answers.set(text, answer)
    return answer
  }

  // Another call may be asking already. Its answer is then checked like any other.
  if (memory.pendingAnswers.has(text)) await memory.pendingAnswers.get(text)?.catch(() => {})
  let answer = memory.answers.get(text) as Answer<Value> | undefined
  if (!answer || !holds(answer)) {
    const renewing = renew()
    memory.pendingAnswers.set(text, renewing)
    answer = await renewing.finally(() => memory.pendingAnswers.delete(text))
  }
  if (outer) {
    for (const [file, stamp] of answer.stamps) outer.stamps.set(file, stamp)
    outer.isSteady &&= answer.isSteady
  }
  return answer.value
}
