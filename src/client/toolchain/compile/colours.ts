import type { Caller } from '../../caller.js'
import type { Driver } from '../driver-probe.js'

const COLOUR_OPTION = /^-f(?:no-)?(?:diagnostics-color|color-diagnostics|diagnostics-plain-output)/
const URLS_OPTION = /^-fdiagnostics-(?:urls=|plain-output)/

/** Flags that make a compiler write to our file what it would write to the caller's terminal. */
export function colourFlags(
  options: readonly string[],
  { family, major }: Pick<Driver, 'family' | 'major'>,
  { env, isOnTerminal }: Caller,
): string[] {
  if (!isOnTerminal || !env.TERM || env.TERM === 'dumb') return []
  const isLeftOpen = (option: RegExp) =>
    options.findLast((one) => option.test(one))?.endsWith('=auto') ?? true
  const hasColour = family === 'gcc' ? major >= 5 : !(major >= 17 && env.NO_COLOR)
  // gcc writes no links to the terminals that it knows to garble them.
  const garblesLinks =
    /^(?:xfce4|gnome)-terminal$/.test(env.COLORTERM ?? '') ||
    (!env.GCC_URLS && !env.TERM_URLS && !env.COLORTERM && /^(?:xterm|linux)$/.test(env.TERM))
  const hasLinks = family === 'gcc' && major >= 10 && !garblesLinks
  return [
    ...(hasColour && isLeftOpen(COLOUR_OPTION) ? ['-fdiagnostics-color=always'] : []),
    ...(hasLinks && isLeftOpen(URLS_OPTION) ? ['-fdiagnostics-urls=always'] : []),
  ]
}
