import fs from 'node:fs'

const PART_BYTES = 1024 * 1024
/** The most bytes that something is found across. */
const OVERLAP_BYTES = 16 * 1024

/** Whether `test` holds for any of a file's parts. */
export function searchFile(file: string, test: (bytes: Buffer) => boolean): boolean {
  const fd = fs.openSync(file, 'r')
  try {
    const { size } = fs.fstatSync(fd)
    const window = Buffer.allocUnsafe(Math.min(size, PART_BYTES + OVERLAP_BYTES))
    for (let at = 0; at < size; at += PART_BYTES) {
      if (test(window.subarray(0, fs.readSync(fd, window, 0, window.length, at)))) return true
    }
    return false
  } finally {
    fs.closeSync(fd)
  }
}
