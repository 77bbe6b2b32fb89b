import fs from 'node:fs'
import { ifThere } from '../../errors.js'
import { namesIn, statIfThere } from '../../system/if-there.js'
import { heldSinceMs } from './holds.js'
import { FORMAT, type LocalCache, MARKED, TOUCH_GAP_MS } from './local-cache.js'

/** A pass is due each time that this share of the limit has been added. */
const PASS_SHARE = 0.05
const KEPT_SHARE = 0.85
const ABANDONED_MS = 24 * 3_600_000
const BLOCK_BYTES = 4096

/** Notes what this process has added, and says whether a pass is due. */
export function noteGrowth(local: LocalCache): boolean {
  const ledger = `${local.base}/added`
  const isFirst = !fs.existsSync(ledger)
  fs.appendFileSync(ledger, `${local.addedBytes + BLOCK_BYTES}\n`)
  local.addedBytes = 0
  const added = fs.readFileSync(ledger, 'utf8').split('\n')
  const isDue =
    added.length > 5000 ||
    added.reduce((sum, line) => sum + Number(line), 0) > local.maxBytes * PASS_SHARE
  if (isDue) fs.writeFileSync(ledger, '')
  return isDue || (isFirst && oldFormats(local).length > 0)
}

/** Only folders that look like ours, in case the cache shares its folder with other things. */
function oldFormats({ dir }: LocalCache): string[] {
  return namesIn(dir)
    .filter((name) => /^v\d+$/.test(name) && Number(name.slice(1)) < FORMAT)
    .map((name) => `${dir}/${name}`)
    .filter((folder) => fs.existsSync(`${folder}/ac`) || fs.existsSync(`${folder}/cas`))
}

/** A file from the future has not been used since the clock was set back: it is among the oldest. */
function lastUseOf({ mtimeMs }: fs.Stats): number {
  return mtimeMs > Date.now() + TOUCH_GAP_MS ? 0 : mtimeMs
}

function* filesIn(dir: string): Generator<[string, fs.Stats]> {
  for (const name of namesIn(dir)) {
    const stat = statIfThere(`${dir}/${name}`)
    if (stat?.isDirectory()) yield* filesIn(`${dir}/${name}`)
    else if (stat) yield [`${dir}/${name}`, stat]
  }
}

/**
 * Deletes what the last pass marked and nobody has used since, then marks the least recently used
 * files beyond the limit. A build that is about to read a file thus never loses it.
 */
export function cleanUp(local: LocalCache): void {
  for (const folder of oldFormats(local)) fs.rmSync(folder, { recursive: true, force: true })
  const isAbandoned = (stat: fs.Stats): boolean => Date.now() - stat.mtimeMs > ABANDONED_MS
  for (const area of ['tmp', 'locks', 'outbox']) {
    for (const [file, stat] of filesIn(`${local.base}/${area}`)) {
      if (isAbandoned(stat)) fs.rmSync(file, { force: true })
    }
  }

  const kept: { file: string; bytes: number; usedMs: number }[] = []
  for (const area of ['ac', 'cas', 'memo']) {
    for (const [file, stat] of filesIn(`${local.base}/${area}`)) {
      const isDraft = file.endsWith('.tmp')
      if (file.endsWith(MARKED) || (isDraft && isAbandoned(stat))) fs.rmSync(file, { force: true })
      else if (!isDraft) kept.push({ file, bytes: stat.blocks * 512, usedMs: lastUseOf(stat) })
    }
  }
  let roomBytes = local.maxBytes * KEPT_SHARE
  for (const { file, bytes } of kept.sort((a, b) => b.usedMs - a.usedMs)) {
    roomBytes -= bytes
    if (roomBytes < 0) mark(local, file)
  }
}

/** A use may come at any moment, so it looks both before and after. */
function mark(local: LocalCache, file: string): void {
  const isHeld = (name: string): boolean => {
    const stat = statIfThere(name)
    return stat !== undefined && lastUseOf(stat) >= heldSinceMs(local)
  }
  ifThere(() => {
    if (isHeld(file)) return
    fs.renameSync(file, file + MARKED)
    if (isHeld(file + MARKED)) fs.renameSync(file + MARKED, file)
  })
}
