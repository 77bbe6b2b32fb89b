/** Which variables matter to which commands. */
import { anyOf } from '../any-of.js'
import { startOf } from './tool.js'

/** What gcc, clang, binutils and their usual wrappers read. */
export const C_TOOLCHAIN = anyOf(
  'ARIA_PATH CFLAGS CXXFLAGS CPPFLAGS LDFLAGS LD_LIBRARY_PATH LD_PRELOAD LD_RUN_PATH',
  'CPATH (?:C|CPLUS|OBJC|OBJCPLUS)_INCLUDE_PATH LIBRARY_PATH COMPILER_PATH GCC_EXEC_PREFIX',
  'GCC_ROOT BINUTILS_ROOT GNUTARGET LDEMULATION COLLECT_NO_DEMANGLE CLANG_NO_DEFAULT_CONFIG',
  'SDKROOT DEVELOPER_DIR [A-Z]+_DEPLOYMENT_TARGET SOURCE_DATE_EPOCH',
  String.raw`NIX_(?:CFLAGS|CXXSTDLIB|LDFLAGS|CC|BINTOOLS|HARDENING|ENFORCE|DONT|DYNAMIC|STORE)\w*`,
)

/** With these, a compiler rewrites its own arguments, or writes files that no argument names. */
export const COMPILER_OVERRIDES = anyOf(
  String.raw`CCC_\w+ QA_OVERRIDE_GCC3_OPTIONS CC_(?:PRINT|LOG)_\w+ RC_DEBUG_\w+ LLD_REPRODUCE`,
  'DEPENDENCIES_OUTPUT SUNPRO_DEPENDENCIES GCC_COMPARE_DEBUG EXPERIMENTAL_SARIF_SOCKET',
)

/**
 * They differ between users and calls, and nearly every program names them. What a declared command
 * finds by them is in its key instead.
 */
export const PLACES = anyOf(
  String.raw`PATH HOME PWD TMPDIR XDG_RUNTIME_DIR GOCACHE GOTMPDIR SHLVL _ MAKE_TERM(?:OUT|ERR) ARIA_CACHE_\w+`,
)

/** They describe a login or a CI job, and count only where the project's own files or arguments name them. */
export const SESSION = anyOf(
  String.raw`USER LOGNAME OLDPWD HOSTNAME SHELL MAIL TERM\w* COLORTERM COLUMNS LINES DISPLAY EDITOR VISUAL PAGER LESS\w*`,
  String.raw`SSH_\w+ TMUX\w* XDG_SESSION_\w+ DBUS_\w+ \w+_(?:proxy|PROXY) CI GITHUB_ACTIONS GITLAB_CI BUILDKITE CIRCLECI`,
)

/** Set for a command that is observed. An `aria-run` within it steps aside, so that all is seen. */
export const OBSERVED = 'ARIA_CACHE_OBSERVED'

/** Set for a command that has been given a core. Those that it starts must not wait for another. */
export const HOLDS_CORE = 'ARIA_CACHE_HOLDS_CORE'

/** What a process needs to start. They differ between machines, so they are not keyed. */
export const UNKEYED = anyOf('PATH HOME TMPDIR CCACHE_(?:DIR|DISABLE|CONFIGPATH)', HOLDS_CORE)

/** They differ from one call to the next, and decide no result. */
export const INCIDENTAL = anyOf(
  String.raw`PWD OLDPWD SHLVL _ MAKEFLAGS MFLAGS MAKELEVEL MAKE_TERM(?:OUT|ERR) ARIA_CACHE_\w+`,
)

export const LOCALE = anyOf(String.raw`LANG LANGUAGE LC_\w+ LOCPATH`)

/** Beside the locale, these decide how a compiler's messages look. */
const MESSAGE_STYLE = anyOf(
  'GCC_COLORS GCC_URLS TERM_URLS GCC_EXTRA_DIAGNOSTIC_OUTPUT COLUMNS NO_COLOR',
)

export function shapesMessages(name: string): boolean {
  return LOCALE.test(name) || MESSAGE_STYLE.test(name)
}

/** The words of MAKEFLAGS by which commands share the cores. */
const JOBS_FLAG = /(?<=^| )(?:-[jl][\d.]*|--jobserver-\S+)(?= |$)/g

export function withoutJobFlags(makeFlags: string): string {
  return makeFlags.replace(JOBS_FLAG, '').trim().replace(/ +/g, ' ')
}

export function isScript(file: string): boolean {
  return startOf(file, 2) === '#!'
}
