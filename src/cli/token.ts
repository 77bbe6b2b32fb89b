import { isHelpFlag, parseFlags, UsageError } from './flags.js'

const USAGE = `Usage: aria-cache token COMMAND [FLAGS]

  new       Make a token and its config entry
  exchange  Trade a short-lived OIDC token for one that lasts the job
  list      List your own tokens, or everybody's for an admin
  revoke    Revoke one of those, or shut a person out
`

export async function run(args: string[]): Promise<number> {
  if (args[0] === 'exchange') return (await import('./token-exchange.js')).run(args.slice(1))
  if (args[0] === 'list' || args[0] === 'revoke')
    return (await import('./people/tokens.js'))[args[0]](args.slice(1))
  // Its flags may also come before the word.
  if (args.includes('new')) return (await import('./token-new.js')).run(args)
  parseFlags(args.filter(isHelpFlag), {}, USAGE)
  throw new UsageError('the commands are `token new`, `exchange`, `list` and `revoke`', USAGE)
}
