import fs from 'node:fs'
import path from 'node:path'
import { systemCode } from '../../../errors.js'
import { DOCUMENT_BYTES } from '../../documents.js'

export const BLOCK_BYTES = 4096
/** A file may need another block for the map of its extents, about once per this many bytes. */
const EXTENT_BYTES = 64 * 1024 * 1024
/** The names of this many blob files fit one block, so a shard folder never grows. */
const FILES_PER_SHARD = 128

/** Where everything is in a store's folder. Paths are made from numbers, never from keys. */
export class Layout {
  readonly formatFile: string
  readonly lockDir: string
  /** An empty file, by which a server tells the next that it is worth waiting for the lock. */
  readonly stopNotice: string
  readonly indexDir: string
  readonly indexFile: string
  readonly indexLockFile: string
  readonly segmentsDir: string
  readonly blobsDir: string
  readonly incomingDir: string

  constructor(readonly root: string) {
    this.formatFile = path.join(root, 'format.json')
    this.lockDir = path.join(root, 'lock')
    this.stopNotice = path.join(this.lockDir, 'stopping')
    this.indexDir = path.join(root, 'index')
    this.indexFile = path.join(this.indexDir, 'data.mdb')
    this.indexLockFile = path.join(this.indexDir, 'lock.mdb')
    this.segmentsDir = path.join(root, 'segments')
    this.blobsDir = path.join(root, 'blobs')
    this.incomingDir = path.join(root, 'incoming')
  }

  get rootFiles(): string[] {
    return [this.formatFile, ...this.documentFiles]
  }

  get documentFiles(): string[] {
    return Object.keys(DOCUMENT_BYTES).map((name) => this.document(name))
  }

  get dataDirs(): string[] {
    return [this.indexDir, this.segmentsDir, this.blobsDir, this.incomingDir]
  }

  document(name: string): string {
    return path.join(this.root, name)
  }

  segment(id: number): string {
    return `${this.segmentsDir}/${nameOf(id)}.seg`
  }

  shard(shardId: number): string {
    return `${this.blobsDir}/${nameOf(shardId)}`
  }

  blob(id: number): string {
    return `${this.shard(shardOf(id))}/${nameOf(id)}.zst`
  }
}

/** Tells a file from any that replaces it, for as long as it is held open. */
export function inodeOf(stats: fs.Stats | undefined): string | undefined {
  return stats && `${stats.dev}:${stats.ino}`
}

function nameOf(id: number): string {
  return id.toString(16).padStart(8, '0')
}

export function shardOf(blobId: number): number {
  return Math.floor(blobId / FILES_PER_SHARD)
}

/** The numbers of the files or folders in `dir` that have this suffix, in order. */
export function idsIn(dir: string, suffix: string): number[] {
  return fs
    .readdirSync(dir)
    .filter((name) => name.endsWith(suffix))
    .map((name) => name.slice(0, name.length - suffix.length))
    .filter((stem) => /^[0-9a-f]{8,12}$/.test(stem))
    .map((stem) => Number.parseInt(stem, 16))
    .sort((a, b) => a - b)
}

/** What a file of this length occupies on disk. */
export function occupiedBytes(fileBytes: number): number {
  return (Math.ceil(fileBytes / BLOCK_BYTES) + Math.floor(fileBytes / EXTENT_BYTES)) * BLOCK_BYTES
}

/** Whether a folder is on a volume that is mounted read-only. */
export function isReadOnly(dir: string): boolean {
  try {
    fs.accessSync(dir, fs.constants.W_OK)
    return false
  } catch (error) {
    return systemCode(error) === 'EROFS'
  }
}
