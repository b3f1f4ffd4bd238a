import { clearTimeout, setTimeout } from 'node:timers'

/** An idle server gives its memory and its files back after this long. */
const LIFETIME_MS = 10 * 60 * 1000

/**
 * A budget of bytes, and the cached items that can be evicted to make room in it. Unlike the size
 * of an LRU cache, it also covers items that are still being written, or are evicted but still
 * being read.
 */
export class Pool<Item> {
  /** The least recently used comes first. */
  readonly #entries = new Map<string, { item: Item; release: () => void; timer: NodeJS.Timeout }>()
  #reserved = 0

  constructor(
    readonly size: number,
    /** The most bytes for one item. */
    readonly maxItemBytes: number,
    /** The least bytes that an item counts as, which bounds the number of items. */
    readonly minItemBytes: number,
  ) {}

  /** Returns false if there is no room, even with every item evicted. */
  reserve(bytes: number): boolean {
    for (const key of this.#entries.keys()) {
      if (this.#reserved + bytes <= this.size) break
      this.delete(key)
    }
    if (this.#reserved + bytes > this.size) return false
    this.#reserved += bytes
    return true
  }

  free(bytes: number): void {
    this.#reserved -= bytes
  }

  get(key: string): Item | undefined {
    const entry = this.#entries.get(key)
    if (entry && this.#entries.delete(key)) this.#entries.set(key, entry)
    return entry?.item
  }

  /** `release` is called when the item is evicted. */
  set(key: string, item: Item, release: () => void): void {
    this.delete(key)
    const timer = setTimeout(() => this.delete(key), LIFETIME_MS).unref()
    this.#entries.set(key, { item, release, timer })
  }

  delete(key: string): void {
    const entry = this.#entries.get(key)
    this.#entries.delete(key)
    clearTimeout(entry?.timer)
    entry?.release()
  }

  clear(): void {
    for (const key of this.#entries.keys()) this.delete(key)
  }
}
