import { Condition } from './condition.js'

/** Returns the next bytes, or null at the end. They stay valid until it is called again. */
export type NextChunk = () => Promise<Buffer | null>

interface ReaderOptions<Item> {
  /** Makes every wait throw. */
  signal: AbortSignal
  /** Items of size 0 are dropped. The default is 1 for each. */
  sizeOf?: (item: Item) => number
  /** The size to accept ahead of the reader. With 0, a write completes at the read after its own. */
  capacity?: number
}

/**
 * Lets an async function read, top to bottom, what is written to a stream.
 *
 *     new Writable({ write: reader.enqueue, final: (done) => (reader.close(), done()) })
 */
export class Reader<Item> {
  capacity: number
  readonly #changed: Condition
  readonly #sizeOf: (item: Item) => number
  #items: Item[] = []
  #next = 0
  #size = 0
  #isClosed = false
  #pendingWrite?: () => void

  constructor({ signal, sizeOf = () => 1, capacity = 0 }: ReaderOptions<Item>) {
    this.#changed = new Condition(signal)
    this.#sizeOf = sizeOf
    this.capacity = capacity
  }

  /** A Writable's `write`. It holds the callback back while the reader is behind. */
  readonly enqueue = (item: Item, _encoding: unknown, callback: () => void): void => {
    const size = this.#isClosed ? 0 : this.#sizeOf(item)
    if (size > 0) {
      this.#items.push(item)
      this.#size += size
      this.#changed.notify()
    }
    if (size === 0 || this.#size < this.capacity) callback()
    else this.#pendingWrite = callback
  }

  /** Marks the end of the input. What has arrived can still be read. */
  close(): void {
    this.#isClosed = true
    this.#changed.notify()
  }

  /** Drops what has arrived and all that follows, so that the writer can finish. */
  discard(): void {
    this.close()
    this.#clear()
    this.#completeWrite()
  }

  /** The next item if it has arrived, left in place. */
  peek(): Item | undefined {
    return this.#items[this.#next]
  }

  /** The next item if it has arrived. A hot loop saves a promise with `take() ?? await read()`. */
  take(): Item | undefined {
    const item = this.peek()
    if (item !== undefined && ++this.#next === this.#items.length) this.#clear()
    return item
  }

  /** Waits until there is an item to take, or the input has ended. */
  wait(): Promise<void> {
    if (this.peek() === undefined) this.#completeWrite()
    return this.#changed.until(() => this.peek() !== undefined || this.#isClosed)
  }

  /** The next item, or null at the end of the input. */
  async read(): Promise<Item | null> {
    await this.wait()
    return this.take() ?? null
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<Item> {
    for (let item = await this.read(); item !== null; item = await this.read()) yield item
  }

  #clear(): void {
    this.#items = []
    this.#next = 0
    this.#size = 0
  }

  #completeWrite(): void {
    const callback = this.#pendingWrite
    this.#pendingWrite = undefined
    callback?.()
  }
}

export function byteReader(signal: AbortSignal): Reader<Buffer> {
  return new Reader({ signal, sizeOf: (chunk) => chunk.length })
}
