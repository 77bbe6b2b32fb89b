/** What each system call says of the files, or does to them. */
import path from 'node:path'
import { orUndefined } from '../../errors.js'
import { anyOf } from '../any-of.js'
import { kindOf } from '../keys/tool.js'
import { isScript } from '../keys/variables.js'
import { Uncacheable } from '../uncacheable.js'
import { Footprint, type Made } from './footprint.js'
import { needsOwnRights } from './hindrances.js'
import type { Places } from './places.js'
import type { Survey } from './survey.js'
import { type Call, callsIn, unescaped } from './trace.js'

/** What threads share, and a child starts with a copy of. */
interface Context {
  cwd: string
  umask: number
  /** By descriptor, those that were opened only to be named as /proc/self/fd/N. */
  handles: Map<string, string>
  /** The path of what it runs. */
  program?: string
  /** The name of that, if it is no script. */
  binary?: string
}

interface Operand {
  /** Absolute, and not simplified. It is empty for a descriptor that has no name. */
  path: string
  /** Empty if it is only a descriptor. */
  text: string
}

const QUOTED = String.raw`"((?:[^"\\]|\\.)*)"`
const OPERAND = new RegExp(String.raw`\w<([^>]*)>(\(deleted\))?(?:, ${QUOTED})?|${QUOTED}`, 'g')
const ENTRY = new RegExp(
  String.raw`d_type=DT_(\w+), d_name=${QUOTED}|d_name=${QUOTED}, d_type=DT_(\w+)`,
  'g',
)
const SOCKET_PATH = new RegExp(`sun_path=(@?)${QUOTED}`)
const LOOPBACK = /htons\((?!53\))[1-9].*"(?:(?:::ffff:)?127\.[\d.]+|::1)"/
/** They answer questions about users and hosts, or take a log. */
const SYSTEM_SOCKET = /^\/(?:dev\/log|(?:var\/)?run\/(?:nscd|systemd)\/|var\/lib\/sss\/)/
const NOT_FOLLOWING = anyOf(String.raw`l(?:stat|chown|\w+xattr)\d* readlink\w*`)
const STATS = anyOf('l?stat(?:64)? newfstatat fstatat64 statx')
const PROBES = anyOf(
  String.raw`access faccessat2? readlink\w* statfs\d* l?(?:get|list)xattr\w* inotify_add_watch`,
)
const IGNORED = anyOf('getcwd io_uring_setup')
/** They remove an old output and make a new one, whatever its content and mode. */
const REPLACING = /(?:^|-)(?:as|ld(?:\.\w+)?|lld|collect2)$/
/** Go's is `link`. */
const LINKER = /(?:^|-)(?:ld(?:\.\w+)?|lld|mold|link)$/
/** bash and env, which stand between the tracer and the command. */
const OWN_EXECS = 2

export class SystemCalls {
  readonly footprint: Footprint
  /** Why the first call that cannot be followed is so. */
  fault: unknown
  /** The first one that the tracer has kept from its work. */
  hinderedProgram: string | undefined
  /** It has connected to a server, for which anything may have been done. */
  hasCalledOut = false
  readonly #contexts = new Map<string, Context>()
  readonly #first: Context
  #ownExecs = 0
  #hasBegun = false
  #hasListened = false

  constructor(survey: Survey, places: Places, cwd: string, umask: number) {
    this.footprint = new Footprint(survey, places)
    this.#first = { cwd, umask, handles: new Map() }
  }

  follow(trace: string): this {
    for (const call of callsIn(trace)) {
      try {
        this.#apply(call)
      } catch (error) {
        this.fault ??= error
      }
    }
    return this
  }

  #apply(call: Call): void {
    const { pid, name, args, result, error } = call
    if (!this.#hasBegun && name === 'execve') this.#hasBegun = this.#ownExecs++ === OWN_EXECS
    if (!this.#hasBegun || IGNORED.test(name)) return
    const context = this.#contexts.get(pid) ?? this.#first
    if (name === 'ptrace' || (name.startsWith('clone') && args.includes('CLONE_UNTRACED')))
      this.hinderedProgram ??= context.program
    else if (/^(?:clone3?|v?fork)$/.test(name))
      this.#contexts.set(result, args.includes('CLONE_FS') ? context : { ...context })
    else if (name === 'umask') context.umask = Number.parseInt(args, 8)
    else if (name === 'listen') this.#hasListened = true
    else if (name === 'bind' || name === 'connect') this.#useSocket(call, context)
    else if (!name.startsWith('getdents')) this.#useFile(call, context)
    else if (!error) this.#list(call, context)
  }

  #useFile(call: Call, context: Context): void {
    const { footprint } = this
    const { name, error } = call
    const operands: Operand[] = []
    const flags = call.args.replace(OPERAND, (_, dir, isDeleted, below, alone) => {
      // The only texts after a descriptor that are no path are those of an extended attribute.
      const text = name === 'fsetxattr' ? '' : (below ?? alone ?? '')
      if (operands.length < (/link(?:at)?$|^rename/.test(name) && !name.startsWith('read') ? 2 : 1))
        operands.push(operandOf(isDeleted ? '' : dir, unescaped(text), context))
      return ''
    })
    const [first = { path: '', text: '' }, second = first] = operands
    const follows = first.text !== '' && !NOT_FOLLOWING.test(name) && !flags.includes('NOFOLLOW')
    const wasThere = presenceBy(error)
    const isQuestion = STATS.test(name) || PROBES.test(name)
    if ((isQuestion || name.startsWith('unlink')) && this.#makesWay(first, context)) return
    if (/^(?:open(?:at2?)?|creat)$/.test(name)) {
      this.#open(
        call,
        first,
        name === 'creat' ? `O_WRONLY|O_CREAT|O_TRUNC${flags}` : flags,
        context,
      )
    } else if (isQuestion) {
      // A descriptor was looked at when it was opened.
      if (!first.text) return
      footprint.searchFor(first.path)
      footprint.look(
        footprint.resolve(first.path, follows),
        STATS.test(name) ? 'seen' : 'probed',
        wasThere,
      )
    } else if (name.startsWith('execve')) {
      footprint.searchFor(first.path)
      if (error) footprint.look(footprint.resolve(first.path, true), 'seen', wasThere)
      else this.#run(first.path, context)
    } else if (/^f?chdir$/.test(name)) {
      const dir = footprint.resolve(first.path, follows)
      footprint.look(dir, 'probed', wasThere)
      if (!error) context.cwd = dir ?? first.path
    } else if (!error) {
      this.#change(call, first, second, flags, follows)
    } else {
      for (const { path: file } of name.startsWith('symlink') ? [second] : operands)
        footprint.fail(
          footprint.resolve(file, /ch(?:mod|own)|time|trunc/.test(name) && follows),
          operands.length > 1 ? undefined : wasThere,
          error,
        )
    }
  }

  #run(written: string, context: Context): void {
    const program = this.footprint.run(written, context.cwd)
    const isBinary = program && orUndefined(() => !isScript(program))
    context.program = program ?? written
    context.binary = isBinary ? path.basename(program) : undefined
    if (program && needsOwnRights(this.footprint.survey.stat(program)))
      this.hinderedProgram ??= program
  }

  /** A compiler or a linker asks about its output only to make way for it, so any old one will do. */
  #makesWay({ path: written }: Operand, { binary = '' }: Context): boolean {
    const isToolchain = REPLACING.test(binary) || kindOf(binary) === 'compiler'
    return isToolchain && this.footprint.survey.isFrozenFile(this.footprint.resolve(written, false))
  }

  #open({ result, opened, error }: Call, operand: Operand, flags: string, context: Context): void {
    const { footprint } = this
    const has = (flag: string): boolean => flags.includes(flag)
    const isExclusive = has('O_CREAT') && has('O_EXCL')
    const file =
      footprint.resolve(operand.path, !has('O_NOFOLLOW') && !isExclusive) ??
      // A name such as /dev/fd/3 may lead to a file.
      footprint.resolve(opened?.startsWith('/') && !has('O_WRONLY') ? unescaped(opened) : '', false)
    if (!file) return
    const wasThere = presenceBy(error)
    if (error && has('O_CREAT')) footprint.fail(file, wasThere, error)
    else if (error || has('O_DIRECTORY') || has('O_TMPFILE'))
      footprint.look(file, 'probed', wasThere)
    else if (has('O_PATH')) footprint.look(file, 'seen', true)
    else if (!/O_(?:WRONLY|RDWR|CREAT|TRUNC)/.test(flags)) footprint.look(file, 'read', true)
    else {
      const mode = Number.parseInt(/\b0[0-7]*\b/.exec(flags)?.[0] ?? '666', 8) & ~context.umask
      footprint.open(file, { isExclusive, newMode: has('O_CREAT') ? mode & 0o777 : undefined })
      if (has('O_TRUNC')) footprint.alter(file, { keepsContent: false })
      const { binary = '' } = context
      if (REPLACING.test(binary)) footprint.alter(file, { hasMode: true })
      footprint.alter(file, { isLinked: LINKER.test(binary) })
      if (!has('O_WRONLY')) footprint.look(file, 'read', true)
    }
    if (has('O_PATH')) context.handles.set(result, file)
    else context.handles.delete(result)
  }

  #change(
    { name, args }: Call,
    first: Operand,
    second: Operand,
    flags: string,
    follows: boolean,
  ): void {
    const { footprint } = this
    const itself = ({ path: file }: Operand) => footprint.resolve(file, false)
    const alter = (how: Partial<Made>) =>
      footprint.alter(footprint.resolve(first.path, follows), how)
    if (name.startsWith('mkdir')) footprint.create(itself(first), { kind: 'folder' })
    else if (name.startsWith('mknod')) footprint.create(itself(first), { kind: 'file' })
    else if (name.startsWith('symlink'))
      footprint.create(itself(second), { kind: 'link', target: first.text })
    else if (name.startsWith('link')) footprint.link(itself(first), itself(second))
    else if (name === 'rmdir' || name.startsWith('unlink'))
      footprint.remove(itself(first), name === 'rmdir' || flags.includes('AT_REMOVEDIR'))
    else if (name.startsWith('rename') && !/EXCHANGE|WHITEOUT/.test(flags))
      footprint.move(itself(first), itself(second), flags.includes('NOREPLACE'))
    else if (/truncate/.test(name)) alter(flags.endsWith(', 0') ? { keepsContent: false } : {})
    else if (/chmod/.test(name) || (/xattr/.test(name) && args.includes('"system.posix_acl')))
      alter({ hasMode: true })
    else if (/chown/.test(name)) alter({ hasOwner: true })
    else if (/xattr/.test(name)) alter(/setxattr/.test(name) ? { hasAttributes: true } : {})
    else if (/utime/.test(name)) alter({ hasTime: true })
    else throw new Uncacheable(`it calls ${name}, whose effect cannot be followed`)
  }

  #list({ args, result }: Call, context: Context): void {
    const [, written = '', isDeleted] = /^\d+<([^>]*)>(\(deleted\))?/.exec(args) ?? []
    const entries = [...args.matchAll(ENTRY)]
      .map(
        ([, type, name, oldName, oldType]) =>
          [unescaped(name ?? oldName ?? ''), type ?? oldType ?? ''] as const,
      )
      .filter(([name]) => name !== '.' && name !== '..')
    const dir = this.footprint.resolve(operandOf(isDeleted ? '' : written, '', context).path, false)
    this.footprint.list(dir, entries, result === '0')
  }

  /** A server on this machine may read and write files for the command, where nobody sees that. */
  #useSocket({ name, args, error }: Call, { cwd }: Context): void {
    const { footprint } = this
    if (error && error !== 'EINPROGRESS') return
    const [, isAbstract, socket] = SOCKET_PATH.exec(args) ?? []
    const file =
      socket && !isAbstract
        ? footprint.resolve(path.resolve(cwd, unescaped(socket)), true)
        : undefined
    if (name === 'bind') {
      footprint.create(file, { kind: 'file' })
      return
    }
    this.hasCalledOut ||= args.includes('AF_INET') && !args.includes('htons(53)')
    const isForeign = file
      ? !footprint.made.has(file) && !SYSTEM_SOCKET.test(file)
      : (isAbstract || LOOPBACK.test(args)) && !this.#hasListened
    if (isForeign)
      throw new Uncacheable(
        `it calls a server on this machine${file ? `, at ${file}` : ''}, whose work cannot be seen`,
      )
  }
}

/** `dir` is the path of a descriptor, as strace has written it, and undefined for the current folder. */
function operandOf(dir: string | undefined, text: string, { cwd, handles }: Context): Operand {
  const from = dir === undefined ? cwd : unescaped(dir)
  if (!text.startsWith('/'))
    return { path: !from.startsWith('/') ? '' : text ? `${from}/${text}` : from, text }
  const own = text.replace(
    /^\/proc\/(?:thread-)?self\/(?:(cwd)|root|fd\/(\d+))(?=\/|$)/,
    (whole, isCwd, fd) => (isCwd ? cwd : fd ? (handles.get(fd) ?? whole) : '/'),
  )
  return { path: own, text }
}

/** Undefined if the outcome does not show whether the path was there. */
function presenceBy(error: string | undefined): boolean | undefined {
  return !error || error === 'EEXIST' ? true : error === 'ENOENT' ? false : undefined
}
