import { spawnSync } from 'node:child_process'
import fs from 'node:fs'
import os from 'node:os'
import path from 'node:path'
import { blake3Of } from '../../content/blake3.js'
import { Uncacheable } from '../uncacheable.js'
import type { Workspace } from '../workspace.js'
import { type Absences, absencesOf } from './absences.js'
import { parseDepfile } from './depfile.js'
import { isSettled, statOf } from './file-hashes.js'
import { type Routes, routesOf } from './routes.js'
import { ask, findProgram } from './tool.js'

/** What the preprocessor read, and what it would have read had it existed. */
export interface Scan {
  files: string[]
  absences: Absences
  routes: Routes
  preprocessed: string
  target: string
  /**
   * The scan holds for as long as those files stay as they are, and the absences and routes too.
   */
  isReusable: boolean
}

export interface ScanRequest {
  command: string
  args: string[]
  forcedIncludes: string[]
  isClang: boolean
  env: Record<string, string>
}

const MAX_PREPROCESSED_BYTES = 256 * 1024 * 1024
const INCLUDE = /^#\s*(?:include|include_next|import)\s*([<"])(.*?)[>"]/gm
const HAS_INCLUDE = /__has_(?:include|include_next|embed)\s*\(\s*(?:([<"])(.*?)[>"])?/g
const RENAMED_HAS_INCLUDE =
  /#[ \t]*define[ \t]+\w+\b(?:\\\r?\n|.)*?__has_(?:include|include_next|embed)\b(?!\s*\()/
/** The assembler reads these files, and no list of dependencies has them. */
const ASSEMBLER_INCLUDE = /\.incbin\b|\.include\s*\\?"/i

function preprocess(
  { command, args, env }: ScanRequest,
  cwd: string,
): { text: Buffer; log: string; depfile: string } {
  const dir = fs.mkdtempSync(path.join(os.tmpdir(), 'aria-cache-'))
  try {
    const scanning = ['-E', '-P', '-dI', '-v', '-w', '-MD', '-MT', 'x', '-MF', `${dir}/d`]
    const { status, stdout, stderr } = spawnSync(command, [...args, ...scanning], {
      cwd,
      env,
      maxBuffer: MAX_PREPROCESSED_BYTES,
      stdio: ['ignore', 'pipe', 'pipe'],
    })
    if (status !== 0 || !fs.existsSync(`${dir}/d`))
      throw new Uncacheable('the source does not preprocess')
    return { text: stdout, log: String(stderr), depfile: fs.readFileSync(`${dir}/d`, 'utf8') }
  } finally {
    fs.rmSync(dir, { recursive: true, force: true })
  }
}

/** Every folder that is searched for headers, with those that do not exist yet. */
function searchDirsIn(log: string): string[] {
  const [, list] = /search starts here:\n([\s\S]*?)End of search list/.exec(log) ?? []
  if (list === undefined)
    throw new Uncacheable('the compiler does not say where it looks for headers')
  const ignored = [...log.matchAll(/^ignoring \w+ directory "(.*)"$/gm)].map(([, dir = '']) => dir)
  return [
    ...list
      .split('\n')
      .filter((line) => line.startsWith(' '))
      .map((line) => line.slice(1)),
    ...ignored,
  ]
}

/** gcc is only a driver. The programs that do the work can change without it. */
async function programsBehind(
  request: ScanRequest,
  log: string,
  workspace: Workspace,
): Promise<string[]> {
  if (request.isClang) return /^ "(\/.*?)" -cc1/m.exec(log)?.slice(1) ?? []
  const assembler = await ask(request.command, ['-print-prog-name=as'], request.env, workspace.cwd)
  const compiler = /^ (\/.*?\/cc1\w*) /m.exec(log)?.slice(1) ?? []
  return [...compiler, findProgram(assembler.trim(), request.env.PATH, workspace)]
}

export async function scanHeaders(request: ScanRequest, workspace: Workspace): Promise<Scan> {
  const startMs = Date.now()
  const { text, log, depfile } = preprocess(request, workspace.cwd)
  const source = text.toString('latin1')
  if (ASSEMBLER_INCLUDE.test(source)) throw new Uncacheable('it has the assembler include a file')
  // The compiler and `locate` both resolve some links, so paths are also kept as they were written.
  const written = new Set<string>()
  const locate = (name: string, dir = workspace.cwd): string => {
    const file = workspace.locate(name, dir)
    const joined = path.isAbsolute(name) ? name : `${dir}/${name}`
    written.add(name.includes('..') ? joined : file)
    return file
  }
  const read = parseDepfile(depfile).map((file) => locate(file))
  const searchDirs = searchDirsIn(log).map((dir) => locate(dir))
  const quoteDirs = [
    ...new Set([workspace.cwd, ...read.map((file) => path.dirname(file)), ...searchDirs]),
  ]
  const placesOf = (delimiter: string | undefined, name: string): string[] =>
    (delimiter === '"' ? quoteDirs : searchDirs).map((dir) =>
      locate(Buffer.from(name, 'latin1').toString(), dir),
    )

  const candidates = new Set(request.forcedIncludes.flatMap((name) => placesOf('"', name)))
  const directives = new Map(
    [...source.matchAll(INCLUDE)].map(([whole, delimiter, name = '']) => [
      whole,
      { delimiter, name },
    ]),
  )
  for (const { delimiter, name } of directives.values()) {
    for (const place of placesOf(delimiter, name)) candidates.add(place)
  }
  const precompiled = [...candidates].flatMap((file) => [`${file}.gch`, `${file}.pch`])
  if (precompiled.some(statOf)) throw new Uncacheable('it may use a precompiled header')

  // These tests leave no trace in the output, so they are looked for in the files themselves.
  let areTestsKnown = !request.args.some((arg) => arg.includes('__has_'))
  const tested: string[] = []
  for (const file of read) {
    const content = fs.readFileSync(file, 'latin1')
    if (!content.includes('__has_')) continue
    if (RENAMED_HAS_INCLUDE.test(content)) areTestsKnown = false
    for (const [, delimiter, name] of content.matchAll(HAS_INCLUDE)) {
      if (name === undefined) areTestsKnown = false
      else tested.push(...placesOf(delimiter, name))
    }
  }

  const files = [
    ...new Set([
      ...read,
      ...tested.filter((file) => statOf(file)?.isFile()),
      ...(await programsBehind(request, log, workspace)),
    ]),
  ]
  const stats = new Map([...candidates, ...tested, ...files].map((file) => [file, statOf(file)]))
  if (files.some((file) => !stats.get(file)))
    throw new Uncacheable('the compiler lists a file that cannot be found')
  const absent = [...stats].flatMap(([file, stat]) => (stat ? [] : file))
  for (const file of [...files, ...absent]) written.delete(file)
  return {
    files,
    routes: routesOf(written),
    absences: absencesOf([...absent, ...precompiled]),
    preprocessed: blake3Of(text),
    target: /^Target: (.*)$/m.exec(log)?.[1] ?? '',
    isReusable:
      areTestsKnown && [...stats.values()].every((stat) => !stat || isSettled(stat, startMs)),
  }
}
