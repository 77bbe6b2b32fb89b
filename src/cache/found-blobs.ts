import { type DigestList, HASH_WORDS } from '../content/digest-list.js'
import { type EntryReader, MAX_EPOCH_BYTES } from '../store/entries.js'

/** A slot has a hash, the blob's size, and the tag of its namespace and epoch. */
const [SIZE_AT, TAG_AT, SLOT_WORDS] = [HASH_WORDS, HASH_WORDS + 1, HASH_WORDS + 2]
/** 1.25 MiB in all. */
const SLOTS = 2 ** 15
const MAX_NAMESPACES = 1000
const MAX_TAG = 2 ** 31 - 1

/**
 * Looks up lists of blobs, and remembers the small ones that it finds for as long as the store's
 * epoch lasts. Builds ask for the same headers and tools over and over. A hash has one slot, which
 * it takes from any other.
 */
export class FoundBlobs {
  readonly #slots = new Int32Array(SLOTS * SLOT_WORDS)
  /** By namespace, for `#epoch`. No slot has a tag before it is given out. */
  readonly #tags = new Map<string, number>()
  #lastTag = 0
  #epoch: number | undefined

  constructor(private readonly store: Pick<EntryReader, 'epoch' | 'statBlobs'>) {}

  /** Whether each is stored with its size. It counts as a use of those that are. */
  async areStored(namespace: string, digests: DigestList): Promise<boolean[]> {
    const { sizes, words } = digests
    const { epoch } = this.store
    const tag = epoch === this.#epoch ? this.#tags.get(namespace) : undefined
    const areStored = sizes.map((size, at) => tag !== undefined && this.#has(tag, words, at, size))
    const unknown: number[] = []
    for (let at = 0; at < sizes.length; at++) if (!areStored[at]) unknown.push(at)

    const infos = await this.store.statBlobs(namespace, digests.hashesAt(unknown))
    const isSameEpoch = epoch !== undefined && epoch === this.store.epoch
    unknown.forEach((at, n) => {
      const size = sizes[at] as number
      if (infos[n]?.logicalBytes !== size) return
      areStored[at] = true
      if (isSameEpoch && size <= MAX_EPOCH_BYTES)
        this.#keep(this.#tagFor(namespace, epoch), words, at, size)
    })
    return areStored
  }

  #has(tag: number, words: Int32Array, at: number, size: number): boolean {
    const [slots, start] = [this.#slots, at * HASH_WORDS]
    const slot = slotOf(words, start)
    if (slots[slot + TAG_AT] !== tag || slots[slot + SIZE_AT] !== size) return false
    for (let n = 0; n < HASH_WORDS; n++) if (slots[slot + n] !== words[start + n]) return false
    return true
  }

  #keep(tag: number, words: Int32Array, at: number, size: number): void {
    const [slots, start] = [this.#slots, at * HASH_WORDS]
    const slot = slotOf(words, start)
    for (let n = 0; n < HASH_WORDS; n++) slots[slot + n] = words[start + n] as number
    slots[slot + SIZE_AT] = size
    slots[slot + TAG_AT] = tag
  }

  #tagFor(namespace: string, epoch: number): number {
    const known = epoch === this.#epoch ? this.#tags.get(namespace) : undefined
    if (known !== undefined) return known
    const isExhausted = this.#lastTag === MAX_TAG
    if (isExhausted || epoch !== this.#epoch || this.#tags.size === MAX_NAMESPACES)
      this.#tags.clear()
    if (isExhausted) this.#slots.fill(0)
    this.#epoch = epoch
    this.#lastTag = isExhausted ? 1 : this.#lastTag + 1
    this.#tags.set(namespace, this.#lastTag)
    return this.#lastTag
  }
}

function slotOf(words: Int32Array, start: number): number {
  return ((words[start] as number) & (SLOTS - 1)) * SLOT_WORDS
}
