import fs from 'node:fs'
import path from 'node:path'
import { Uncacheable } from '../uncacheable.js'
import type { Workspace } from '../workspace.js'
import { ask } from './ask.js'
import { statOrNothing } from './file-hashes.js'
import { type Recalling, recall } from './recall.js'

const COMPILER = /^(?:[\w.]+-)*(?:gcc|g\+\+|cc|c\+\+|clang|clang\+\+)(?:-[\d.]+)?$/
const ARCHIVER = /^(?:[\w.]+-)*ar(?:-[\d.]+)?$/
export const ELF_MAGIC = '\x7fELF'

export function kindOf(command: string): 'compiler' | 'archiver' | 'other' {
  const name = path.basename(command)
  return COMPILER.test(name) ? 'compiler' : ARCHIVER.test(name) ? 'archiver' : 'other'
}

export function searchPathOf({ PATH = '/usr/bin:/bin' }: { PATH?: string }): string[] {
  return PATH.split(':').map((dir) => dir || '.')
}

export function isProgram(file: string): boolean {
  const stat = statOrNothing(file)
  return stat?.isFile() === true && (stat.mode & 0o111) !== 0
}

export function findProgram(command: string, env: { PATH?: string }, workspace: Workspace): string {
  for (const dir of command.includes('/') ? ['.'] : searchPathOf(env)) {
    const file = command.startsWith('/') ? command : `${dir}/${command}`
    if (isProgram(file.startsWith('/') ? file : `${workspace.cwd}/${file}`))
      return workspace.locate(file)
  }
  throw new Uncacheable(`${command} was not found`)
}

/** A file's first bytes, one character for each. */
export function startOf(file: string, bytes: number): string {
  const [fd, start] = [fs.openSync(file, 'r'), Buffer.allocUnsafe(bytes)]
  try {
    return start.toString('latin1', 0, fs.readSync(fd, start))
  } finally {
    fs.closeSync(fd)
  }
}

/** Whether the file is the tool itself. A script, or a binary with several names, may be a shim. */
function speaksForItself(program: string): boolean {
  const real = fs.realpathSync.native(program)
  const isNamedSo = path.basename(real).includes(path.basename(program)) || kindOf(real) !== 'other'
  return isNamedSo && fs.statSync(real).nlink === 1 && startOf(real, 4) === ELF_MAGIC
}

/**
 * What a program prints for one option. A shim is asked each time: what is behind it can change.
 * `env` has no locale, since a translated answer would split the keys of one tool.
 */
export function answerOf(
  program: string,
  option: string,
  env: Record<string, string>,
  planning: Recalling & { workspace: Workspace },
): Promise<string> {
  return recall(planning, [program, option, env.LD_LIBRARY_PATH], async (watch) => {
    watch.content(program)
    watch.isSteady &&= speaksForItself(program)
    const { stdout, stderr } = await ask(program, [option], { env, cwd: planning.workspace.cwd })
    return stdout + stderr
  })
}

/** The program that the kernel starts in order to run a script or a linked program. */
export function interpreterOf(program: string): string | undefined {
  const start = startOf(program, 4096)
  const pattern = start.startsWith(ELF_MAGIC)
    ? /(\/[!-~]*\bld[\w.-]*\.so[\d.]*)\0/
    : /^#![ \t]*(\S+)/
  const name = pattern.exec(start)?.[1]
  return name && Buffer.from(name, 'latin1').toString()
}
