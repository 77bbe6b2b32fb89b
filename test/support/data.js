import { createHash, randomBytes } from 'node:crypto'
import fs from 'node:fs'
import os from 'node:os'
import path from 'node:path'
import { setTimeout } from 'node:timers/promises'
import { hashOf } from '../../dist/content/digest.js'
import './plain-children.js'

export const KIB = 1024
export const MIB = 1024 * KIB

export const sha256 = (bytes) => createHash('sha256').update(bytes).digest('hex')
export const blake3 = (bytes) => hashOf('blake3', Buffer.from(bytes))

/** Fresh bytes that compress to about half. */
export const text = (bytes) => Buffer.from(randomBytes(bytes).toString('hex').slice(0, bytes))

/** Bytes that do not compress, the same for the same seed. */
export const seeded = (seed, bytes) =>
  createHash('shake256', { outputLength: bytes }).update(String(seed)).digest()

/** `npm run test:soak` sets it, for many more rounds. */
export const IS_SOAK = Boolean(process.env.SOAK)
/** Set it to try other cases. */
export const SEED = Number(process.env.SEED ?? 20_260_101)

/** Options for fast-check. */
export const cases = (runs) => ({ numRuns: IS_SOAK ? 50 * runs : runs, seed: SEED })

/** A folder with a short path, so that sockets fit in it. It goes when the process ends. */
export function tempDir() {
  if (!tempDir.root) {
    tempDir.root = fs.mkdtempSync(path.join(os.tmpdir(), 'aria-'))
    process.on('exit', () => fs.rmSync(tempDir.root, { recursive: true, force: true }))
  }
  return fs.mkdtempSync(`${tempDir.root}/`)
}

export function writeFiles(dir, files) {
  for (const [name, content] of Object.entries(files)) {
    fs.mkdirSync(path.dirname(path.join(dir, name)), { recursive: true })
    fs.writeFileSync(path.join(dir, name), content)
  }
  return dir
}

export function filesIn(dir) {
  const names = fs.readdirSync(dir, { recursive: true }).sort()
  return names.map((name) => path.join(dir, name)).filter((file) => fs.statSync(file).isFile())
}

/** What `du` reports, in a folder that may be changing. */
export function diskUsage(dir) {
  try {
    const stat = fs.lstatSync(dir)
    const inside = stat.isDirectory() ? fs.readdirSync(dir) : []
    return inside.reduce((sum, name) => sum + diskUsage(path.join(dir, name)), stat.blocks * 512)
  } catch (error) {
    if (error.code === 'ENOENT') return 0
    throw error
  }
}

/** Flips one bit. A negative position counts from the end. */
export function flipBit(file, position) {
  const bytes = fs.readFileSync(file)
  const at = position < 0 ? bytes.length + position : position
  const fd = fs.openSync(file, 'r+')
  fs.writeSync(fd, Buffer.from([bytes[at] ^ 0x10]), 0, 1, at)
  fs.closeSync(fd)
}

export async function collect(chunks) {
  const copies = []
  for await (const chunk of Buffer.isBuffer(chunks) ? [chunks] : chunks) {
    copies.push(Buffer.from(chunk))
  }
  return Buffer.concat(copies)
}

export async function* inChunks(bytes, chunkBytes) {
  for (let at = 0; at < bytes.length; at += chunkBytes) yield bytes.subarray(at, at + chunkBytes)
}

/** Resolves to the first truthy result of `probe`. */
export async function eventually(what, probe, timeoutMs = 30_000) {
  const deadline = Date.now() + timeoutMs
  for (;;) {
    const result = await probe()
    if (result) return result
    if (Date.now() > deadline) throw new Error(`timed out waiting until ${what}`)
    await setTimeout(15)
  }
}

/** Calls `work` with each number below `count`, on so many lanes at once. */
export async function inLanes(lanes, count, work) {
  let next = 0
  const lane = async () => {
    while (next < count) await work(next++)
  }
  await Promise.all(Array.from({ length: lanes }, lane))
}
