/** An empty file beside the lock, by which a server tells the next that it is worth waiting. */
import fs from 'node:fs'
import { orUndefined } from '../../../errors.js'
import { Layout } from '../format/layout.js'

function noticeIn({ lockDir }: Layout): string {
  return `${lockDir}/stopping`
}

/** For the holder of the lock. On a volume that takes no file, nobody else could start either. */
export function announceStop(dir: string): void {
  orUndefined(() => fs.writeFileSync(noticeIn(new Layout(dir)), ''))
}

export function isStopAnnounced(layout: Layout): boolean {
  return fs.existsSync(noticeIn(layout))
}

/** For whoever has just got the lock. */
export function clearStopNotice(layout: Layout): void {
  fs.rmSync(noticeIn(layout), { force: true })
}
