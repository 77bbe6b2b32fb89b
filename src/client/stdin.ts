import fs from 'node:fs'

const WAIT_MS = 30

/**
 * Whether our standard input may carry data for the command, which no key covers. `begun` means
 * that we have started to read it, and so must pass it on ourselves.
 */
export async function examineStdin(): Promise<'empty' | 'unread' | 'begun'> {
  const stat = fs.fstatSync(0)
  if (stat.isFile()) return stat.size > 0 ? 'unread' : 'empty'
  if (!stat.isFIFO() && !stat.isSocket()) return 'empty'
  const { stdin } = process
  const hasData = await new Promise<boolean | undefined>((resolve) => {
    const settle = (answer: boolean | undefined): void => {
      clearTimeout(timer)
      stdin.off('readable', onReadable)
      resolve(answer)
    }
    const onReadable = (): void => settle(stdin.readableLength > 0)
    const timer = setTimeout(settle, WAIT_MS, undefined)
    stdin.on('readable', onReadable).on('error', () => settle(false))
  })
  // A shell's pipe that is still open may yet be written. A parent program leaves its socket open
  // unused.
  if (hasData ?? stat.isFIFO()) return 'begun'
  stdin.destroy()
  return 'empty'
}
