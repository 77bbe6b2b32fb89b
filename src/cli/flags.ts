import { type ParseArgsConfig, parseArgs } from 'node:util'
import { messageOf, SetupError } from '../errors.js'

export class UsageError extends SetupError {
  constructor(
    message: string,
    readonly usage: string,
  ) {
    super(message)
  }
}

type Options = NonNullable<ParseArgsConfig['options']>

export function isHelpFlag(arg: string | undefined): boolean {
  return arg === '--help' || arg === '-h'
}

/** Parses a command's flags and up to `maxPositionals` words. With --help it prints and exits. */
export function parseFlags<const Flags extends Options>(
  args: string[],
  options: Flags,
  usage: string,
  maxPositionals = 0,
): ReturnType<typeof parseArgs<{ args: string[]; options: Flags; allowPositionals: true }>> {
  if (args.some(isHelpFlag)) {
    process.stdout.write(usage)
    process.exit(0)
  }
  try {
    const parsed = parseArgs({ args, options, allowPositionals: true })
    const extra = parsed.positionals[maxPositionals]
    if (extra !== undefined) throw new Error(`unexpected argument "${extra}"`)
    return parsed
  } catch (error) {
    throw new UsageError(messageOf(error).split(/\.\s/)[0] as string, usage)
  }
}
