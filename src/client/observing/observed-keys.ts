import { blake3Of } from '../../content/blake3.js'
import { type Finished, hasPrinted } from '../caller.js'
import { ActionKeys, MAX_LISTS, type Placement, tiedRoot } from '../keys/action-keys.js'
import type { Declared } from '../keys/declared-plan.js'
import { readDepfile } from '../keys/depfile.js'
import type { KnownInputs } from '../keys/known-inputs.js'
import { keyOf } from '../keys/manifest.js'
import { keyedVariables } from '../keys/named-variables.js'
import type { Planning } from '../keys/plan.js'
import { signsIn } from '../keys/result-signs.js'
import type { Produced } from '../result.js'
import { Uncacheable } from '../uncacheable.js'
import type { Observation } from './observation.js'
import { answersTo, inputsIn, parseQuestions, type Questions } from './questions.js'
import { Survey } from './survey.js'

export interface Observed extends Declared {
  known: KnownInputs
  observation: Observation
  /** All that shapes its messages here. Undefined if they are right for any caller. */
  style: string | undefined
  /** It throws if one of the files that a run has read stands against storing that. */
  checkRead?(files: readonly string[]): void
  publicKey(): Promise<string>
}

/** A list, with the hash of its text. */
type Digested = readonly [Questions, string]

const FORM = { name: 'questions', field: 'questionLists', parse: parseQuestions }

/** The keys of an observed command. Its lists are the questions that runs have asked of the files. */
export class ObservedKeys extends ActionKeys<Questions> {
  constructor(
    private readonly observed: Observed,
    private readonly planning: Planning,
  ) {
    super(observed, FORM, planning.local)
  }

  publicKey(): Promise<string> {
    return this.observed.publicKey()
  }

  /** Of the files as they are now: another call may have run the command since the last lookup. */
  async candidates(): Promise<string[]> {
    const survey = new Survey(this.planning)
    return this.#lists().flatMap((list) => this.#keyOf(list, survey) ?? [])
  }

  async afterRun(run: Finished, produced: Produced): Promise<Placement> {
    const { observation, manifest, depfile, known, naming, style } = this.observed
    const { workspace } = this.planning
    const account = await observation.examine(run)
    const { survey } = observation
    for (const file of readDepfile(depfile, workspace)) account.addInput(file)
    const list = account.questions()
    this.observed.checkRead?.(list.read.flatMap((name) => observation.places.locate(name) ?? []))
    const { tie, variables } = signsIn(produced, manifest.outputs, naming.env, this.planning)
    if (tie) list.conditions.push(tie)
    if (style !== undefined && hasPrinted(run)) list.conditions.push('style')
    list.variables = [...new Set([...list.variables, ...variables])].sort()
    this.runKey = this.#keyOf(digested(list), survey)
    if (!this.runKey) throw new Uncacheable('an input changed while it ran')
    known.checkUnchanged((file) => survey.isFrozen(file))
    return { key: this.runKey, records: [[this.listsKey, this.recordWith([list])]] }
  }

  #keyOf([list, digest]: Digested, survey: Survey): string | undefined {
    const { observation, manifest, outputs, naming, style } = this.observed
    const { workspace } = this.planning
    const answers = answersTo(list, survey, observation.places, outputs)
    if (!answers) return undefined
    const env = keyedVariables(naming, answers.sources, this.planning)
    for (const name of list.variables) env[name] = JSON.stringify([naming.env[name]])
    const facts = {
      base: this.baseKey,
      digest,
      env,
      root: tiedRoot(list.conditions, workspace),
      style: list.conditions.includes('style') && style,
    }
    const key = blake3Of(keyOf(facts) + answers.answers.join('\0'))
    this.details.set(key, () => {
      const inputs = inputsIn(answers)
      for (const name of Object.keys(manifest.inputs)) delete inputs[`the listing of ${name}`]
      return { env, inputs }
    })
    return key
  }

  #lists(): Digested[] {
    const { memory } = this.planning
    const record = this.readRecord()
    const known = memory.questions.get(this.listsKey) as
      | { record?: string; lists: Digested[] }
      | undefined
    if (known && known.record === record) return known.lists
    const lists = parseQuestions(record).slice(0, MAX_LISTS).map(digested)
    memory.questions.set(this.listsKey, { record, lists })
    return lists
  }
}

function digested(list: Questions): Digested {
  return [list, blake3Of(JSON.stringify(list))]
}
