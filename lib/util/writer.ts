import type { Readable } from './classes.js'
import { Condition } from './condition.js'

/**
 * Lets an async function push to a Readable with backpressure.
 *
 *     const writer = new Writer(new Readable({ read: () => writer.resume() }))
 *     if (!writer.push(item)) await writer.drain()
 */
export class Writer<Item> {
  hasRoom = true
  ended = false
  readonly #changed: Condition

  constructor(
    readonly stream: Readable,
    signal?: AbortSignal,
  ) {
    this.#changed = new Condition(signal)
    stream.once('close', () => this.resume())
  }

  /** The Readable's `read`. */
  resume(): void {
    this.hasRoom = true
    this.#changed.notify()
  }

  /** Returns whether there is room for more. After the end, items are dropped. */
  push(item: Item): boolean {
    if (this.ended || this.stream.destroyed) return true
    // Cleared first, since the stream may call `read` from inside the push.
    this.hasRoom = false
    if (this.stream.push(item)) this.hasRoom = true
    return this.hasRoom
  }

  drain(): Promise<void> {
    return this.#changed.until(() => this.hasRoom || this.ended)
  }

  end(): void {
    if (this.ended) return
    this.ended = true
    this.stream.push(null)
    this.#changed.notify()
  }
}
