import { LRUCache } from 'lru-cache'
import { MiB } from '../../limits.js'
import type { GitObject } from '../../object/id.js'
import { type CacheSizes, type SizedCache, sizedCache } from '../../util/cache-sizes.js'

/** Roughly what an item costs beyond its bytes. */
const OVERHEAD = 256

/** One file's share of a cache, by offset. */
export class FileCache<T> {
  /**
   * The shared LRU is keyed by these items, so no key has to be built from a file and an offset.
   */
  readonly #items = new Map<number, Item<T>>()

  constructor(private readonly lru: SizedCache<ItemCache>) {}

  has(offset: number): boolean {
    return this.#items.has(offset)
  }

  get(offset: number): T | undefined {
    const item = this.#items.get(offset)
    if (item) this.lru.current.get(item)
    return item?.value
  }

  set(offset: number, value: T, bytes: number): void {
    const size = bytes + OVERHEAD
    if (size > this.lru.current.maxSize / 2 || this.#items.has(offset)) return
    const item = { value, offset, owner: this.#items }
    this.#items.set(offset, item)
    this.lru.current.set(item, true, { size })
  }

  clear(): void {
    for (const item of this.#items.values()) this.lru.current.delete(item)
  }
}

interface Item<T> {
  value: T
  offset: number
  owner: Map<number, unknown>
}

type ItemCache = LRUCache<Item<unknown>, true>

function createItemCache(maxSize: number): ItemCache {
  return new LRUCache({ maxSize, dispose: (_, { owner, offset }) => void owner.delete(offset) })
}

/** Makes the process's cache of this name. */
export function sharedItemCache(name: keyof CacheSizes): SizedCache<ItemCache> {
  return sizedCache(name, createItemCache, (cache) => cache.clear())
}

export const sharedBases = sharedItemCache('deltaBases')

/** Bounded memory that any number of files share. It evicts the least recently used items. */
export class PackCache {
  /** `blocks` keeps the bytes of stored files, and `bases` inflated objects, as bases for deltas. */
  constructor(
    private readonly blocks: SizedCache<ItemCache>,
    private readonly bases: SizedCache<ItemCache>,
  ) {}

  /** Returns a cache apart from the process's. The default sizes suit reading one pack in order. */
  static ofSize({ blockBytes = 8 * MiB, baseBytes = 32 * MiB } = {}): PackCache {
    const [blocks, bases] = [blockBytes, baseBytes].map(createItemCache)
    return new PackCache({ current: blocks }, { current: bases })
  }

  get blockBytes(): number {
    return this.blocks.current.maxSize
  }

  newBlockCache(): FileCache<Buffer> {
    return new FileCache(this.blocks)
  }

  newBaseCache(): FileCache<GitObject> {
    return new FileCache(this.bases)
  }
}

export const sharedCache = new PackCache(sharedItemCache('packBlocks'), sharedBases)
