import os from 'node:os'
import path from 'node:path'
import type { Declared } from '../../keys/declared-plan.js'
import { readDepfile } from '../../keys/depfile.js'
import { FileView } from '../../keys/file-view.js'
import { describeInputs } from '../../keys/inputs.js'
import type { Planning } from '../../keys/plan.js'
import { startOf } from '../../keys/tool.js'
import { UNKEYED, withoutJobFlags } from '../../keys/variables.js'
import { isOpaque } from '../../root-traces.js'
import { searchFile } from '../../search-file.js'
import { ROOT_MARK } from '../../workspace.js'
import type { Job, Question, Returned } from './job.js'
import { localeQuestions } from './locale.js'
import { Premises } from './premises.js'

/** A shell goes on after a step that lacked its input, and may still end with 0. */
const MISSED_SOMETHING = /No such file|not found|ENOENT/i

/** `lastRead` are the inputs that the last run's depfile has listed. */
export async function declaredJob(
  declared: Declared,
  lastRead: readonly string[],
  planning: Planning,
): Promise<Job> {
  const { launch, manifest, outputs } = declared
  const { workspace, hashes, memory } = planning
  const [command = ''] = launch.command
  const view = new FileView(workspace.cwd, hashes, memory)
  const premises = new Premises(view, workspace)
  const program = premises.addProgram(command, launch.env)
  for (const interpreter of interpretersOf(program)) premises.addProgram(interpreter, launch.env)
  // A list may come from the server, and must not send us through folders or devices.
  const listed = lastRead.map((name) => workspace.locate(name)).filter((file) => view.hash(file))
  premises.addDescribed({ ...manifest.inputs, ...describeInputs(listed, workspace, hashes) })
  for (const output of outputs) premises.addFolder(workspace.spelled(workspace.nameOf(output)))

  // The others may be secrets, and the key says that they decide nothing.
  const sent = Object.entries(launch.env).filter(
    ([name]) => name in manifest.env || UNKEYED.test(name),
  )
  const { MAKEFLAGS = '', ...env } = Object.fromEntries(sent)
  const makeFlags = withoutJobFlags(MAKEFLAGS)
  const marked = Object.entries({ ...env, ...(makeFlags && { MAKEFLAGS: makeFlags }) }).map(
    ([name, value]) => [name, workspace.withoutRoot(value)],
  )
  const there = { ...Object.fromEntries(marked), PWD: path.join(ROOT_MARK, manifest.cwd) }
  const questions: Question[] = [
    {
      subject: 'the system or the processor',
      command: ['uname', '-sm'],
      env: {},
      isSame: (stdout) => stdout.trim() === `${os.type()} ${os.machine()}`,
    },
    ...(await localeQuestions(env, planning)),
  ]
  return {
    command: launch.command.map((word) => workspace.withoutRoot(word)),
    env: there,
    mergesStreams: launch.mergesStreams,
    mindsModes: true,
    premises,
    questions,
    accept: (_, returned) => check(returned, declared, premises, planning),
  }
}

/** What a script's first line names, and through `env` the program after that. */
function interpretersOf(program: string): string[] {
  const [first, ...rest] = /^#!\s*(.*)/.exec(startOf(program, 256))?.[1]?.split(/\s+/) ?? []
  if (!first) return []
  const named = path.basename(first) === 'env' && rest.find((word) => !/^-|=/.test(word))
  return named ? [first, named] : [first]
}

function check(
  returned: Returned,
  { launch, outputs, depfile }: Declared,
  premises: Premises,
  { workspace }: Planning,
): void {
  const complaints = launch.mergesStreams ? returned.printed.stdout : returned.printed.stderr
  if (MISSED_SOMETHING.test(complaints.toString('latin1')))
    throw new Error('on the worker it said that something was missing')

  for (const [name, { file }] of returned.outputs)
    if (searchFile(file, isOpaque))
      throw new Error(`${name} is compressed, and may hold the worker's path`)

  const listing = returned.outputs.get(workspace.nameOf(depfile ?? ''))
  const unknown = readDepfile(listing?.file, workspace)
    .filter((file) => !outputs.includes(file))
    .map((file) => workspace.nameOf(file))
    .find((name) => !premises.covers(workspace.spelled(name)))
  if (unknown) throw new Error(`it read ${unknown}, which was not known before`)
}
