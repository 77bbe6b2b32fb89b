/** Reads what the worker's script has sent back. */
import fs from 'node:fs'
import { hasPrinted, type Printed } from '../caller.js'
import { traceFinder } from '../root-traces.js'
import { searchFile } from '../search-file.js'
import { ROOT_MARK, type Workspace } from '../workspace.js'
import { type Job, type Returned, WORKER_DIR_NAME, WORKER_MARK } from './jobs/job.js'
import type { HeldFile } from './jobs/premises.js'
import type { OutputTree } from './reapi/output-tree.js'
import { DIFFERS, HASHES, type Layout } from './worker-script.js'

/** With any other character, the tools would write the path in ways of their own. */
const PLAIN_PATH = /^\/[\w/.+@~-]+$/

/** Why a script has ended with another code than 0. */
export function failureIn(
  exitCode: number,
  { stdout, stderr }: Printed,
  { premises }: Job,
  sha256Of: (file: HeldFile) => string,
): string {
  const said = String(stderr.length > 0 ? stderr : stdout)
  let differing = said.startsWith(DIFFERS) ? said.slice(DIFFERS.length).trim() : undefined
  if (said.startsWith(HASHES)) {
    const found = said.slice(HASHES.length).split('\n')
    const [name] =
      [...premises.proven].find(
        ([, file], at) => found[at] !== file.hash && found[at] !== sha256Of(file),
      ) ?? []
    differing = name?.replace(ROOT_MARK, 'the root')
  }
  if (differing) return `${differing} differs on the worker`
  const line = said.match(/^.*(?:error|No such|not found).*$/im)?.[0] ?? said.split('\n')[0]
  const detail = line ? `: ${line.slice(0, 200)}` : ''
  return `on the executor it failed with exit code ${exitCode}${detail}`
}

/** It throws if the worker's tools have answered a question differently. */
export function readReport(
  { files, emptyFolders }: OutputTree<string>,
  printed: Printed,
  job: Job,
  layout: Layout,
  workspace: Workspace,
): Returned {
  const textOf = (name: string): string => {
    const file = files.get(name)
    if (!file) throw new Error('the worker has not sent all that it made')
    return fs.readFileSync(file, 'utf8')
  }
  const own = textOf('place')
  if (!PLAIN_PATH.test(own) || !own.endsWith(WORKER_DIR_NAME))
    throw new Error("the worker's folder has an unusual name")
  const root = `${own}/${layout.rootDir}`

  for (const [at, question] of job.questions.entries()) {
    if (question.mattersOnlyToMessages && !hasPrinted({ printed })) continue
    const [stdout = '', stderr = ''] = [`${at}.out`, `${at}.err`].map((name) =>
      textOf(name)
        .replaceAll(root, () => workspace.spelling)
        .replaceAll(own, WORKER_MARK),
    )
    if (!question.isSame(stdout, stderr))
      throw new Error(`${question.subject} differs on the worker`)
  }

  const nameOf = (path: string): string | undefined => {
    const [, at, rest] = /^made\/(\d+)(\/.*|)$/s.exec(path) ?? []
    const output = layout.outputs[Number(at)]
    return output && output + rest
  }
  const modes = job.mindsModes ? modesIn(textOf('modes')) : undefined
  const outputs: Returned['outputs'] = new Map()
  for (const [path, file] of files) {
    const [name, mode] = [nameOf(path), modes ? modes.get(path) : 0o666]
    if (name && mode !== undefined) outputs.set(name, { file, mode })
    else if (name) throw new Error(`the mode of ${name} is not known`)
  }
  if (modes && modes.size !== outputs.size)
    throw new Error('the worker has not sent all that it made')
  return {
    root,
    printed,
    outputs,
    emptyFolders: emptyFolders.flatMap((path) => nameOf(path) ?? []),
    sideFile: (name) => files.get(name),
  }
}

function modesIn(listing: string): Map<string, number> {
  const modes = new Map<string, number>()
  for (const [, hex = '', path = ''] of listing.matchAll(/^([\da-f]+) (.*)$/gm)) {
    const mode = Number.parseInt(hex, 16)
    if ((mode & fs.constants.S_IFMT) !== fs.constants.S_IFREG)
      throw new Error('an output is a link or a device')
    modes.set(path, mode & 0o777)
  }
  return modes
}

/** Throws if a path of the worker's is in a result, where a run here would have put one of ours. */
export function checkNoTraces({ outputs }: Returned, { stdout, stderr }: Printed): void {
  const hasTrace = traceFinder([WORKER_DIR_NAME], false)
  if ([stdout, stderr].some(hasTrace)) throw new Error("it printed the worker's path")
  for (const [name, { file }] of outputs)
    if (searchFile(file, hasTrace)) throw new Error(`${name} has the worker's path in it`)
}
