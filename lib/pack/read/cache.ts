import { LRUCache } from 'lru-cache'
import { MiB } from '../../limits.js'
import type { GitObject } from '../../object/id.js'

/** Roughly what an item costs beyond its bytes. */
const OVERHEAD = 256

export interface CacheSizes {
  /** Bytes of stored files to keep. */
  blockBytes?: number
  /** Bytes of inflated objects to keep, as bases for deltas. */
  baseBytes?: number
}

/** One file's share of a cache, by offset. */
export class FileCache<T> {
  /**
   * The shared LRU is keyed by these items, so no key has to be built from a file and an offset.
   */
  readonly #items = new Map<number, Item<T>>()

  constructor(private readonly lru: LRUCache<Item<unknown>, true>) {}

  has(offset: number): boolean {
    return this.#items.has(offset)
  }

  get(offset: number): T | undefined {
    const item = this.#items.get(offset)
    if (item) this.lru.get(item)
    return item?.value
  }

  set(offset: number, value: T, bytes: number): void {
    const size = bytes + OVERHEAD
    if (size > this.lru.maxSize / 2 || this.#items.has(offset)) return
    const item = { value, offset, owner: this.#items }
    this.#items.set(offset, item)
    this.lru.set(item, true, { size })
  }

  clear(): void {
    for (const item of this.#items.values()) this.lru.delete(item)
  }
}

interface Item<T> {
  value: T
  offset: number
  owner: Map<number, unknown>
}

/** Bounded memory that any number of files share. It evicts the least recently used items. */
export class PackCache {
  readonly #blocks: LRUCache<Item<unknown>, true>
  readonly #bases: LRUCache<Item<unknown>, true>

  constructor({ blockBytes = 48 * MiB, baseBytes = 48 * MiB }: CacheSizes = {}) {
    const dispose = (_: true, { owner, offset }: Item<unknown>): void => void owner.delete(offset)
    this.#blocks = new LRUCache({ maxSize: blockBytes, dispose })
    this.#bases = new LRUCache({ maxSize: baseBytes, dispose })
  }

  newBlockCache(): FileCache<Buffer> {
    return new FileCache(this.#blocks)
  }

  newBaseCache(): FileCache<GitObject> {
    return new FileCache(this.#bases)
  }
}

export const sharedCache = new PackCache()
