import fs from 'node:fs'
import path from 'node:path'
import { blake3Of } from '../../content/blake3.js'
import { rewritableKey } from '../../content/rewritable-key.js'
import { type Finished, hasPrinted } from '../caller.js'
import { parseDepfile } from '../keys/depfile.js'
import type { KnownInputs } from '../keys/known-inputs.js'
import { listsRecord, MAX_LISTS } from '../keys/lists-record.js'
import { keyOf, type Manifest } from '../keys/manifest.js'
import { keyedVariables, type Naming } from '../keys/named-variables.js'
import type { ActionKeys, Placement, Planning } from '../keys/plan.js'
import { signsIn } from '../keys/result-signs.js'
import type { RunMemo } from '../keys/run-memo.js'
import type { Produced } from '../result.js'
import { Uncacheable } from '../uncacheable.js'
import type { Observation } from './observation.js'
import type { Places } from './places.js'
import { type Answers, answersTo, inputsIn, parseQuestions, type Questions } from './questions.js'
import { Survey } from './survey.js'

export interface Observed {
  manifest: Manifest
  known: KnownInputs
  memo: RunMemo
  naming: Naming
  outputs: readonly string[]
  depfile: string | undefined
  observation: Observation
  places: Places
  /** All that shapes its messages here. Undefined if they are right for any caller. */
  style: string | undefined
  /** It throws if one of the files that a run has read stands against storing that. */
  checkRead?(files: readonly string[]): void
  publicKey(): Promise<string>
}

/** A list, with the hash of its text. */
type Digested = readonly [Questions, string]

/**
 * The keys of an observed command. The questions of earlier runs are listed under the key of what
 * is declared. A result's key covers its whole list and the answers, so no list, wherever it comes
 * from, leads to a wrong result.
 */
export class ObservedKeys implements ActionKeys {
  readonly baseKey: string
  readonly listsKey: string
  readonly publicKey: () => Promise<string>
  readonly #details = new Map<string, { answers: Answers; env: Manifest['env'] }>()
  #runKey: string | undefined

  constructor(
    private readonly observed: Observed,
    private readonly planning: Planning,
  ) {
    this.baseKey = keyOf(observed.manifest)
    this.listsKey = rewritableKey(blake3Of(`questions of ${this.baseKey}`))
    this.publicKey = observed.publicKey
  }

  manifest(key = this.#runKey): Manifest {
    const { manifest, memo } = this.observed
    const details = this.#details.get(key ?? '')
    // A run that was not stored has not said what it reads.
    if (!details)
      return { ...manifest, inputs: { ...memo.earlier?.manifest.inputs, ...manifest.inputs } }
    const inputs = inputsIn(details.answers)
    for (const name of Object.keys(manifest.inputs)) delete inputs[`the listing of ${name}`]
    return { ...manifest, env: details.env, inputs: { ...inputs, ...manifest.inputs } }
  }

  /** Of the files as they are now: another call may have run the command since the last lookup. */
  async candidates(): Promise<string[]> {
    const survey = new Survey(this.planning)
    return this.#lists().flatMap((list) => this.#keyOf(list, survey) ?? [])
  }

  learn(record: string): void {
    const lists = parseQuestions(record)
    if (lists.length > 0)
      this.planning.local.writeRecord('ac', this.listsKey, this.#recordWith(lists))
  }

  async afterRun(run: Finished, produced: Produced): Promise<Placement> {
    const { observation, manifest, depfile, known, naming, style, places } = this.observed
    const { workspace } = this.planning
    const { account, survey } = await observation.examine(run)
    for (const name of depfile ? parseDepfile(fs.readFileSync(depfile, 'utf8')) : [])
      account.addInput(workspace.locate(name))
    const list = account.questions()
    this.observed.checkRead?.(list.read.flatMap((name) => places.locate(name) ?? []))
    const { tie, variables } = signsIn(produced, manifest.outputs, naming.env, this.planning)
    if (tie) list.conditions.push(tie)
    if (style !== undefined && hasPrinted(run)) list.conditions.push('style')
    list.variables = [...new Set([...list.variables, ...variables])].sort()
    this.#runKey = this.#keyOf(digested(list), survey)
    if (!this.#runKey) throw new Uncacheable('an input changed while it ran')
    known.checkUnchanged((file) => survey.isFrozen(file))
    return { key: this.#runKey, records: [[this.listsKey, this.#recordWith([list])]] }
  }

  #keyOf([list, digest]: Digested, survey: Survey): string | undefined {
    const { places, outputs, naming, style } = this.observed
    const { workspace } = this.planning
    const answers = answersTo(list, survey, places, outputs)
    if (!answers) return undefined
    const env = keyedVariables(naming, answers.sources, this.planning)
    for (const name of list.variables) env[name] = JSON.stringify([naming.env[name]])
    const has = (condition: Questions['conditions'][number]) => list.conditions.includes(condition)
    const facts = {
      base: this.baseKey,
      digest,
      env,
      root: has('root')
        ? workspace.spellings
        : has('name') && workspace.spellings.map((one) => path.basename(one)),
      style: has('style') && style,
    }
    const key = blake3Of(keyOf(facts) + answers.answers.join('\0'))
    this.#details.set(key, { answers, env })
    return key
  }

  #lists(): Digested[] {
    const { local, memory } = this.planning
    const record = local.readRecord('ac', this.listsKey)
    const known = memory.questions.get(this.listsKey) as
      | { record?: string; lists: Digested[] }
      | undefined
    if (known && known.record === record) return known.lists
    const lists = parseQuestions(record).slice(0, MAX_LISTS).map(digested)
    memory.questions.set(this.listsKey, { record, lists })
    return lists
  }

  #recordWith(lists: Questions[]): string {
    const earlier = this.#lists().map(([list]) => list)
    return listsRecord('questionLists', [...lists, ...earlier])
  }
}

function digested(list: Questions): Digested {
  return [list, blake3Of(JSON.stringify(list))]
}
