/** Reads the few fields that are kept from one build's events. */
import { pacedRuns } from '../../concurrency/pacing.js'
import type { Work } from '../../concurrency/sharing/work.js'
import { decodePaced } from '../../content/message-slices.js'
import { msOf } from '../../content/reapi.js'
import {
  BazelEvent,
  BazelEventId,
  BuildFinished,
  BuildStarted,
  BuildToolLogs,
  Items,
  OptionsParsed,
  Words,
} from '../../proto/generated/build-events.js'
import type { Timestamp } from '../../proto/generated/well-known.js'
import type { MessageType } from '../../proto/message.js'
import type { Decoded } from '../../proto/reader.js'
import { cleanText, MAX_TEXT_LETTERS } from '../capture/client-text.js'
import type { BuildFacts } from '../news.js'
import { CACHE_OPTIONS } from './cache-options.js'
import { factsNamed, type Names, STATED_NAMES, VARIABLE_NAMES } from './named-facts.js'

const LOG_NAME = 'execution_log.binpb.zst'
/** Of an option or a variable, with its name. */
const MAX_WORD_BYTES = 2048
const WORDS_PER_STEP = 500
/** A build from the future would stay at the head of the list. */
const MAX_CLOCK_LEAD_MS = 10 * 60_000
const VARIABLE = /^--client_env=(\w+)=(.*)$/s
const OPTION = /^--(\w+)[= ](.*)$/s

export class ChosenFields {
  /** Those of `CACHE_OPTIONS`, once the options have come. They may hold a password. */
  cacheOptions: ReadonlyMap<string, string> | undefined
  logUri: string | undefined
  #command = ''
  #patterns: string | undefined
  /** Each overrides those before it. */
  readonly #sources: Record<'variables' | 'started' | 'status' | 'metadata' | 'end', BuildFacts> = {
    variables: {},
    started: {},
    status: {},
    metadata: {},
    end: {},
  }

  constructor(private readonly work: Work) {}

  get facts(): BuildFacts {
    const command = this.#command && cleanText(`${this.#command} ${this.#patterns ?? ''}`.trim())
    return Object.assign({ command: command || undefined }, ...Object.values(this.#sources))
  }

  /** Resolves to whether the event is one of those that are read. It throws for a malformed one. */
  async add(bytes: Buffer): Promise<boolean> {
    const event = await decodePaced(BazelEvent, bytes)
    const sources = this.#sources
    if (event.started) await this.#using(BuildStarted, event.started, (one) => this.#start(one))
    else if (event.finished) sources.end = await this.#using(BuildFinished, event.finished, endIn)
    else if (event.workspaceStatus) sources.status = await this.#stated(event.workspaceStatus)
    else if (event.buildMetadata) sources.metadata = await this.#stated(event.buildMetadata)
    else if (event.unstructuredCommandLine) {
      const values = await this.#using(Words, event.unstructuredCommandLine, ({ words }) =>
        valuesOf(namesIn(VARIABLE_NAMES), words, splitBy(VARIABLE)),
      )
      sources.variables = factsNamed(VARIABLE_NAMES, values)
    } else if (event.optionsParsed) {
      this.cacheOptions = await this.#using(OptionsParsed, event.optionsParsed, ({ cmdLine }) =>
        valuesOf(CACHE_OPTIONS, cmdLine, splitBy(OPTION)),
      )
    } else if (event.buildToolLogs) {
      this.logUri = await this.#using(
        BuildToolLogs,
        event.buildToolLogs,
        ({ log }) => log.find(({ name }) => name === LOG_NAME)?.uri,
      )
    } else return this.#patterns === undefined && this.#addPatterns(event.id)
    return true
  }

  #start({ buildToolVersion, command, startTime, host, user }: BuildStarted): void {
    this.#command = textOf(command)
    this.#sources.started = {
      tool: cleanText(`bazel ${textOf(buildToolVersion)}`.trim()),
      user: cleanText(textOf(user)) || undefined,
      host: cleanText(textOf(host)) || undefined,
      startedMs: timeIn(startTime),
    }
  }

  async #addPatterns(id: Buffer): Promise<boolean> {
    const { pattern } = await decodePaced(BazelEventId, id)
    if (!pattern) return false
    this.#patterns = await this.#using(Words, pattern, ({ words }) =>
      cleanText(words.slice(0, MAX_TEXT_LETTERS).map(textOf).join(' ')),
    )
    return true
  }

  async #stated(bytes: Buffer): Promise<BuildFacts> {
    const values = await this.#using(Items, bytes, ({ items }) =>
      valuesOf(namesIn(STATED_NAMES), items, ({ key, value }) => [textOf(key), textOf(value)]),
    )
    return factsNamed(STATED_NAMES, values)
  }

  /** The stream may go on for hours, so the room for a message's lists is given back at once. */
  async #using<Message extends Decoded, Result>(
    type: MessageType<Message>,
    bytes: Buffer,
    use: (message: Message) => Result,
  ): Promise<Awaited<Result>> {
    const work = this.work.beside()
    try {
      return await use(await decodePaced(type, bytes, work))
    } finally {
      work.release()
    }
  }
}

function endIn({ exitCode, finishTime }: BuildFinished): BuildFacts {
  const outcome = !exitCode ? 'unknown' : exitCode.code === 0 ? 'succeeded' : 'failed'
  return { outcome, endedMs: timeIn(finishTime) ?? Date.now() }
}

function timeIn(time: Timestamp | undefined): number | undefined {
  const ms = time ? Math.round(msOf(time)) : 0
  return ms > 0 && ms < Date.now() + MAX_CLOCK_LEAD_MS ? ms : undefined
}

function textOf(bytes: Buffer): string {
  return bytes.toString('utf8', 0, MAX_WORD_BYTES)
}

function namesIn(names: Names): string[] {
  return Object.values(names).flat()
}

function splitBy(pattern: RegExp): (word: Buffer) => string[] {
  return (word) => pattern.exec(textOf(word))?.slice(1) ?? []
}

/** The last value of each of these names. */
async function valuesOf<Item>(
  names: readonly string[],
  items: readonly Item[],
  split: (item: Item) => string[],
): Promise<Map<string, string>> {
  const values = new Map<string, string>()
  for await (const run of pacedRuns(items, WORDS_PER_STEP)) {
    for (const [name = '', value = ''] of run.map(split))
      if (names.includes(name)) values.set(name, value)
  }
  return values
}
