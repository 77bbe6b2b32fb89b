import fs from 'node:fs'
import { createRequire } from 'node:module'
import v8 from 'node:v8'
import vm from 'node:vm'
import { orUndefined } from '../errors.js'
import { mayTake } from './shortcuts.js'

const MIB = 1024 * 1024
const LOOK_MS = 50
/** It goes on for this long after the budget was last tight. */
const AFTERMATH_MS = 5000
/** A process this small is left alone. */
const QUIET_BYTES = 300 * MIB
/** How much may gather beside what the budget counts, before each of the two steps. */
const [TRIM_BYTES, COLLECT_BYTES] = [24 * MIB, 48 * MIB]

/** Above this it collects whatever has gathered, in at most a tenth of its time. */
const URGENT_BYTES = 450 * MIB

interface Budget {
  readonly used: number
  readonly isTight: boolean
}

/**
 * Gives freed memory back to the system while the budget is tight. glibc keeps what each thread once
 * needed, and V8 its garbage, so what one burst left would otherwise add to the next.
 */
export function returnFreedMemory(budget: Budget): void {
  if (!mayTake('memory-return') || process.platform !== 'linux') return
  let [tightAtMs, restUntilMs] = [-Infinity, 0]
  /** The least that was seen beside the budget since each step last ran. */
  const least = { trim: 0, collect: 0 }
  const step = (name: keyof typeof least, allowedBytes: number, run: () => void): void => {
    const excess = (): number => anonymousBytes() - budget.used
    least[name] = Math.min(least[name], excess())
    if (anonymousBytes() < QUIET_BYTES || excess() < least[name] + allowedBytes) return
    run()
    least[name] = excess()
  }
  setInterval(() => {
    if (budget.isTight) tightAtMs = performance.now()
    if (performance.now() - tightAtMs > AFTERMATH_MS) return
    step('trim', TRIM_BYTES, trimMalloc)
    const isUrgent = anonymousBytes() > URGENT_BYTES && performance.now() > restUntilMs
    step('collect', isUrgent ? 0 : COLLECT_BYTES, () => {
      const startMs = performance.now()
      collectGarbage()
      trimMalloc()
      restUntilMs = startMs + 10 * (performance.now() - startMs)
    })
  }, LOOK_MS).unref()
}

function anonymousBytes(): number {
  const status = orUndefined(() => fs.readFileSync('/proc/self/status', 'latin1')) ?? ''
  return Number(/RssAnon:\s+(\d+)/.exec(status)?.[1] ?? 0) * 1024
}

let trim: (() => unknown) | null | undefined

/** Returns false where there is no glibc, whose rivals return memory by themselves. */
export function trimMalloc(): boolean {
  if (trim === undefined) trim = orUndefined(loadTrim) ?? null
  trim?.()
  return trim !== null
}

function loadTrim(): () => unknown {
  const { open, load, DataType } = createRequire(import.meta.url)('ffi-rs')
  open({ library: 'libc', path: 'libc.so.6' })
  const call = {
    library: 'libc',
    funcName: 'malloc_trim',
    retType: DataType.I32,
    paramsType: [DataType.U64],
    paramsValue: [0],
  }
  load(call)
  return () => load(call)
}

let collect: (() => void) | undefined

function collectGarbage(): void {
  if (!collect) v8.setFlagsFromString('--expose-gc')
  collect ??= vm.runInNewContext('gc') as () => void
  collect()
}
