import path from 'node:path'
import { orUndefined } from '../../errors.js'
import { areTexts } from '../keys/action-keys.js'
import { joinPath } from '../keys/file-view.js'
import type { Inputs } from '../keys/inputs.js'
import type { Source } from '../keys/named-variables.js'
import { isProgram } from '../keys/tool.js'
import { isWithin } from '../workspace.js'
import { type Places, realPathOf } from './places.js'
import { ABSENT, type Survey } from './survey.js'

/**
 * The questions that a run has asked of the files. Where they all have the same answers, another run
 * would do the same. Paths have the names of `Places`.
 */
export interface Questions {
  read: string[]
  seen: string[]
  probed: string[]
  /** Each folder, and then the names that are left out of its listing. */
  listed: string[][]
  /** Names that were looked for in PATH. */
  programs: string[]
  /** Names that were not found in a folder above the root. */
  above: string[]
  /** Those that count although nothing may name them. */
  variables: string[]
  conditions: Condition[]
}

/**
 * - `root`, `name`: the result may have the root's path, or its last part.
 * - `style`: it has messages, which the caller's streams shape.
 * - `times`: the run has asked for the time of an earlier output, as make does.
 */
export type Condition = 'root' | 'name' | 'style' | 'times'

export interface Answers {
  /** What was asked about, as `explain` names it. */
  subjects: string[]
  answers: string[]
  /** What was read. */
  sources: Source[]
}

/** Undefined if a run here cannot have asked these. */
export function answersTo(
  questions: Questions,
  survey: Survey,
  places: Places,
  outputs: readonly string[],
): Answers | undefined {
  const all: Answers = { subjects: [], answers: [], sources: [] }
  const add = (subject: string, answer: string): void => {
    all.subjects.push(subject)
    all.answers.push(answer)
  }
  const timed: string[] = []
  for (const depth of ['read', 'seen', 'probed'] as const) {
    for (const name of questions[depth]) {
      const file = places.locate(name)
      const hash = file && depth === 'read' ? survey.hash(file) : ''
      if (!file || hash === undefined) return undefined
      if (hash) all.sources.push({ file, hash })
      if (depth !== 'probed') timed.push(file)
      add(name, survey.describe(file, depth !== 'probed'))
    }
  }
  for (const [name = '', ...except] of questions.listed)
    add(`the listing of ${name}`, survey.describeEntries(places.locate(name) ?? '', except))
  for (const name of questions.programs) {
    const dir = places.searched.find(
      (one) => survey.stat(joinPath(one, name)) && isProgram(joinPath(one, name)),
    )
    add(`${name} in PATH`, dir ? places.show(realPathOf(dir)) : ABSENT)
  }
  const ancestors = questions.above.length > 0 ? places.ancestors : []
  for (const name of questions.above) {
    const found = ancestors.flatMap((dir, at) =>
      survey.stat(path.join(dir, name)) ? (dir === '/' ? dir : at) : [],
    )
    add(`${name} above the root`, found.join() || ABSENT)
  }
  if (questions.conditions.includes('times')) {
    const isOutput = (file: string): boolean => outputs.some((one) => isWithin(one, file))
    const own = timed.filter((file) => isWithin(places.root, file) || isOutput(file))
    add('which files are newer than its outputs', ranksAmong(own, isOutput, survey).join())
  }
  return all
}

/** For each file, how many outputs are older. */
function ranksAmong(
  files: readonly string[],
  isOutput: (file: string) => boolean,
  survey: Survey,
): number[] {
  const timeOf = (file: string): number => survey.stat(file)?.mtimeMs ?? 0
  const ranks = new Map<number, number>()
  let outputCount = 0
  for (const file of files.toSorted((a, b) => timeOf(a) - timeOf(b))) {
    if (!ranks.has(timeOf(file))) ranks.set(timeOf(file), outputCount)
    if (isOutput(file)) outputCount++
  }
  return files.map((file) => ranks.get(timeOf(file)) ?? 0)
}

/** For `explain`. A name from the root that leads out of it has its other name there too. */
export function inputsIn({ subjects, answers }: Answers): Inputs {
  const all = subjects.map((subject, at) => [subject, answers[at] ?? ''] as const)
  return Object.fromEntries(
    all.filter(([subject]) => !/^(?:the listing of )?\.\.(?:\/|$)/.test(subject)),
  )
}

/** The lists in a record. It may come from the server, so one that has another form is left out. */
export function parseQuestions(record: string | undefined): Questions[] {
  const isSound = (one: Questions): boolean =>
    [
      one.read,
      one.seen,
      one.probed,
      one.programs,
      one.above,
      one.variables,
      one.conditions,
      ...one.listed,
    ].every(areTexts)
  return orUndefined(() => JSON.parse(record ?? '').questionLists.filter(isSound)) ?? []
}
