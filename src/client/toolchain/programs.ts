/** Identifies the programs behind a compiler's driver, which can change without it. */
import fs from 'node:fs'
import path from 'node:path'
import { blake3Of } from '../../content/blake3.js'
import { ask } from '../keys/ask.js'
import { hashFile } from '../keys/file-hashes.js'
import type { Planning } from '../keys/plan.js'
import { recall, type Watch } from '../keys/recall.js'
import { ELF_MAGIC, kindOf, startOf } from '../keys/tool.js'
import { INCIDENTAL, isScript, SESSION, UNKEYED } from '../keys/variables.js'

export interface Program {
  hash: string
  /** It is gcc's or clang's own binary, and no wrapper around one. */
  isDriver: boolean
  /** Only of a script: its words that may name a variable. */
  variables?: string[]
  /** Those of its own that its hash covers. */
  libraries: string[]
}

/** Programs that are often a thin shell around a library, and those libraries. */
const THIN_PROGRAM = /(?:^|-)(?:as|ld|lld|objcopy|clang(?:\+\+)?)(?:[.-][\w.]+)?$/
const OWN_LIBRARY = /=> (\/.*\/lib(?:LLVM|clang|lld|bfd|opcodes)[^/]*) \(0x/g
/** No wrapper is this large, and a smaller driver has one of these names in it. */
const MIN_SURE_DRIVER_BYTES = 16 * 1024 * 1024
const DRIVER_MARKS = ['COLLECT_GCC_OPTIONS', 'CCC_OVERRIDE_OPTIONS']

/** With this variable, glibc's loader lists the libraries and runs nothing. */
export const LIST_LIBRARIES = { LD_TRACE_LOADED_OBJECTS: '1' }

export function ownLibrariesIn(listing: string): string[] {
  return [...listing.matchAll(OWN_LIBRARY)].map(([, library = '']) => library)
}

function isDriver(real: string): boolean {
  if (kindOf(real) !== 'compiler' || isScript(real)) return false
  if (fs.statSync(real).size >= MIN_SURE_DRIVER_BYTES) return true
  const bytes = fs.readFileSync(real)
  return DRIVER_MARKS.some((mark) => bytes.includes(mark))
}

function variablesNamedBy(script: string): string[] {
  const words = new Set(fs.readFileSync(script, 'latin1').match(/\w+/g))
  return [...words].filter((word) => ![UNKEYED, INCIDENTAL, SESSION].some((one) => one.test(word)))
}

export function examineProgram(
  file: string,
  { LD_LIBRARY_PATH }: { LD_LIBRARY_PATH?: string },
  planning: Planning,
  outer?: Watch,
): Promise<Program> {
  const examine = async (watch: Watch): Promise<Program> => {
    watch.content(file)
    const real = fs.realpathSync.native(file)
    let libraries: string[] = []
    if (THIN_PROGRAM.test(path.basename(real)) && startOf(real, 4) === ELF_MAGIC) {
      const env = { LD_LIBRARY_PATH, ...LIST_LIBRARIES }
      const { stdout } = await ask(real, ['--version'], { cwd: planning.workspace.cwd, env })
      libraries = ownLibrariesIn(String(stdout)).filter((library) => watch.content(library))
    }
    return {
      hash: blake3Of([real, ...libraries].map(hashFile).join()),
      libraries,
      isDriver: isDriver(real),
      variables: isScript(real) ? variablesNamedBy(real) : undefined,
    }
  }
  return recall(planning, ['program', file, LD_LIBRARY_PATH], examine, outer)
}
