/**
 * This folder has all code that uses a private part of Node or of a package, or manages memory by
 * hand. What is listed here is a shortcut: it tries itself before its first use, and gives way to
 * the plain way if it fails. ARIA_CACHE_SHORTCUTS_OFF turns off those that it lists, or `all`.
 */
export const SHORTCUTS = [
  'buffer-pool',
  'early-free',
  'zlib-contexts',
  'zlib-decoder',
  'system-zstd',
  'pool-priority',
  'heap-flags',
  'tick-shape',
  'memory-return',
  'first-fault',
  'added-authorities',
] as const

export function mayTake(shortcut: (typeof SHORTCUTS)[number]): boolean {
  const off = process.env.ARIA_CACHE_SHORTCUTS_OFF?.split(',').map((name) => name.trim()) ?? []
  return !off.includes('all') && !off.includes(shortcut)
}
