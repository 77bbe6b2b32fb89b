/** A tracer hinders a program that needs rights of its own, or that traces, as LeakSanitizer does. */

import fs from 'node:fs'
import { orUndefined } from '../../errors.js'
import { statIfThere } from '../../system/if-there.js'
import { CLOCK_TICK_MS, lstatOf } from '../keys/file-hashes.js'
import { wordsIn } from '../keys/named-variables.js'
import type { Planning } from '../keys/plan.js'
import { findProgram, startOf } from '../keys/tool.js'
import type { Footprint } from './footprint.js'

const LEAK_CHECKERS = ['libasan.so', 'liblsan.so', 'LeakSanitizer has encountered']
const SHELL_SCRIPT = /^#!.*\b(?:ba|da|z|k)?sh\b/
const COMMAND_NAME = /(?:^|[;&|(`]|\b(?:if|then|else|do|exec) )\s*(?:\w+=\S* +)*([\w./+-]+)/gm
const SCRIPT_BYTES = 64 * 1024

export function needsOwnRights(stat: fs.Stats | undefined): boolean {
  if (!stat) return false
  const changesGroup = stat.mode & 0o2000 && stat.gid !== process.getegid?.()
  return stat.mode & 0o4000
    ? stat.uid !== process.geteuid?.()
    : Boolean(changesGroup) && process.geteuid?.() !== 0
}

/** Such a program, if it is the command, or the command's shell script plainly starts it. */
export function hinderedProgramOf(
  command: readonly string[],
  planning: Planning,
): string | undefined {
  const { caller, workspace, hashes } = planning
  const programOf = (name = '') => orUndefined(() => findProgram(name, caller.env, workspace)) ?? []
  const startOfFile = (file: string): string => orUndefined(() => startOf(file, SCRIPT_BYTES)) ?? ''
  const [name = '', first = '', second = ''] = command
  const scripts = !/(?:^|\/)\w{0,2}sh$/.test(name)
    ? [programOf(name)]
        .flat()
        .map(startOfFile)
        .filter((text) => SHELL_SCRIPT.test(text))
    : /^-\w*c$/.test(first)
      ? [second]
      : [workspace.locate(first)].filter((file) => statIfThere(file)?.isFile()).map(startOfFile)
  const names = [...scripts.join('\n').matchAll(COMMAND_NAME)].map(([, one]) => one)
  return [...new Set([name, ...names])].flatMap(programOf).find((file) => {
    const stat = fs.statSync(file)
    if (needsOwnRights(stat)) return true
    const source = { file, hash: hashes.hash(file, stat) }
    return wordsIn([source], LEAK_CHECKERS, planning).length > 0
  })
}

/**
 * Removes what a run has made, so that the command can start again. It does nothing and returns
 * false if the run has changed a file whose earlier content it has used.
 */
export function takeBack({ made, looks }: Footprint, startMs: number): boolean {
  const isNew = (file: string): boolean =>
    (lstatOf(file)?.birthtimeMs ?? 0) >= startMs - CLOCK_TICK_MS
  const isLasting = [...made].some(([file, { keepsContent, isBlind }]) =>
    isBlind && keepsContent ? !isNew(file) : keepsContent || looks.get(file)?.depth === 'read',
  )
  if (isLasting) return false
  for (const [file, { kind }] of [...made].sort(([a], [b]) => (a < b ? 1 : -1))) {
    if (kind === 'gone' || !isNew(file)) continue
    orUndefined(() => (kind === 'folder' ? fs.rmdirSync(file) : fs.unlinkSync(file)))
  }
  return true
}
