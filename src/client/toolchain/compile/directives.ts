/**
 * Finds in a C or C++ file what a list of dependencies does not show. It does not know which lines
 * are compiled, so it may find too much, and that only costs time or a hit.
 */
import fs from 'node:fs'

export interface Include {
  name: string
  isQuoted: boolean
  /** As with `#include_next`: where the search starts is not known. */
  searchesOn: boolean
}

export interface Directives {
  includes: Include[]
  /** It includes a file whose name only the preprocessor can tell. */
  hasComputedInclude: boolean
  mayTest: boolean
  /** It is read only once, and so is any copy of it that the compiler takes for the same file. */
  isOnce: boolean
  mayFoldTypeName: boolean
  /** Those of `__DATE__`, `__TIME__` and `__TIMESTAMP__` that it mentions, or may paste together. */
  clockMacros: string[]
  /** It defines a built-in macro, or sets the warnings about them. */
  mindsBuiltins: boolean
  hasAssembly: boolean
  mentionsIncbin: boolean
  /** `#pragma GCC dependency` compares the times of files. */
  comparesTimes: boolean
}

export const CLOCK_MACROS = ['__DATE__', '__TIME__', '__TIMESTAMP__']

const COMMENT = String.raw`/\*(?:[^*]|\*(?!/))*\*/`
const GAP = String.raw`(?:[ \t\f\v]|${COMMENT})*`
/** A directive can also follow the end of a comment. */
const HASH = String.raw`(?:^|\*/)[ \t\f\v]*(?:#|%:)${GAP}`
const HEADER_NAME = String.raw`<([^>\n]*)>|"([^"\n]*)"`
const INCLUDE = new RegExp(
  `${HASH}(include_next|include|import|embed)\\b${GAP}(?:${HEADER_NAME}|([A-Za-z_$]))`,
  'gm',
)
const CONDITION_OR_DEFINE = new RegExp(`${HASH}(if|elif|define)\\b((?:${COMMENT}|.)*)`, 'gm')
const BUILTIN_USE = new RegExp(
  `(?:define|undef)${GAP}__(?:DATE|TIME|TIMESTAMP|(?:BASE_)?FILE|FILE_NAME|LINE|COUNTER|INCLUDE_LEVEL)__\\b|-W(?:date-time|builtin-macro-redefined|everything)`,
)
/** A test whose own name a macro completes. libstdc++ names types in that way, which do not count. */
const PASTED_TEST = /\b__has_[ \t]*(?:,|##[ \t]*\w+[ \t]*(?:\(|$))/m

/** A word that may be a clock macro, or a part of one that is unlikely to be anything else. */
const CLOCK_PIECE = /\b(?:_{1,2}(?:TI|DA)[A-Z]{0,7}_{0,2}|[A-Z]{2,9}__|TIMESTAMP_?)\b/g

/** With its lines joined, one character for each byte. */
export function sourceText(file: string): string {
  return fs
    .readFileSync(file, 'latin1')
    .replace(/^\xef\xbb\xbf/, '')
    .replace(/\r\n?/g, '\n')
    .replace(/\\[ \t]*\n/g, '')
}

/** It is copied, since a part of a string would keep the whole file in memory. */
function includeOf(angled: string | undefined, quoted: string | undefined, searchesOn: boolean) {
  const name = Buffer.from(angled ?? quoted ?? '', 'latin1').toString()
  return { name, isQuoted: quoted !== undefined, searchesOn }
}

function clockMacrosIn(text: string): string[] {
  const pieces = text.match(CLOCK_PIECE) ?? []
  return CLOCK_MACROS.filter((macro) => pieces.some((piece) => macro.includes(piece)))
}

export function directivesIn(text: string): Directives {
  const includes = new Map<string, Include>()
  // Trigraphs, and UTF-16, are left to the preprocessor too.
  let hasComputedInclude = /\?\?[=/]|\0/.test(text)
  for (const [, keyword, angled, quoted, computed] of text.matchAll(INCLUDE)) {
    if (computed) hasComputedInclude = true
    else
      includes.set(
        `${keyword} ${angled} ${quoted}`,
        includeOf(angled, quoted, keyword === 'include_next'),
      )
  }
  return {
    includes: [...includes.values()],
    hasComputedInclude,
    mayTest: /__has_(?:include|embed)/.test(text) || PASTED_TEST.test(text),
    isOnce: /pragma\W+once/i.test(text),
    mayFoldTypeName: text.includes('__PRETTY_FUNCTION__') && /\bconst(?:expr|eval)\b/.test(text),
    clockMacros: clockMacrosIn(text),
    mindsBuiltins: BUILTIN_USE.test(text),
    hasAssembly: /\b(?:__)?asm(?:__)?\b/.test(text),
    mentionsIncbin: /incbin|\.include\b/i.test(text),
    comparesTimes: /GCC[ \t]+dependency/.test(text),
  }
}

/**
 * Whether a source that is named as preprocessed may still depend on other files, or on the time.
 * clang runs its whole preprocessor on such a one, and gcc loads the precompiled header that it names.
 */
export function isPartlyExpanded(text: string): boolean {
  const { includes, hasComputedInclude, mayTest, clockMacros } = directivesIn(text)
  const hasDirectives = includes.length > 0 || hasComputedInclude || text.includes('pch_preprocess')
  return hasDirectives || mayTest || clockMacros.length > 0
}

export const TEST_MACROS = ['__has_include', '__has_include_next', '__has_embed']

export interface Tests {
  headers: Include[]
  /** Macros that stand for the test, or hand it their one argument. */
  wrappers: string[]
  hasComputedName: boolean
}

/** The uses of a macro that tests whether a header exists. These leave no trace in any output. */
export function testsIn(text: string, macro: string): Tests {
  const tests: Tests = { headers: [], wrappers: [], hasComputedName: PASTED_TEST.test(text) }
  if (!text.includes(macro)) return tests
  const use = new RegExp(
    String.raw`(\bdefined\s*\(?\s*)?\b${macro}\b(?:\s*(\()\s*(?:${HEADER_NAME}|(\w+)\s*\))?)?`,
    'g',
  )
  for (const [, keyword, line = ''] of text.matchAll(CONDITION_OR_DEFINE)) {
    if (!line.includes(macro)) continue
    const code = line.replace(new RegExp(`(${HEADER_NAME})|${COMMENT}|//.*`, 'g'), '$1 ')
    const [head = '', defined, parameter] =
      (keyword === 'define' && /^\s*(\w+)(?:\(\s*(.*?)\s*\))?/.exec(code)) || []
    for (const [, isAskedFor, isCalled, angled, quoted, word] of code
      .slice(head.length)
      .matchAll(use)) {
      if (isAskedFor) continue
      const isHandedOn = isCalled
        ? word !== undefined && word === parameter?.replace('...', '__VA_ARGS__')
        : parameter === undefined
      // Macros are expanded between the brackets, unless the test has them straight from the line.
      const isExpanded = defined !== undefined || !TEST_MACROS.includes(macro)
      const mayBeMacro = (name: string) =>
        /^[A-Z_][A-Z\d_]+$/.test(name) || parameter?.split(/\W+/).includes(name)
      if (isExpanded && angled?.match(/\w+/g)?.some(mayBeMacro)) tests.hasComputedName = true
      else if (angled !== undefined || quoted !== undefined)
        tests.headers.push(includeOf(angled, quoted, true))
      else if (defined && isHandedOn) tests.wrappers.push(Buffer.from(defined).toString())
      else tests.hasComputedName = true
    }
  }
  return tests
}
