import { setImmediate as nextTurn } from 'node:timers/promises'
import { throwIfAborted } from '../errors.js'

const SLICE_MS = 8

/**
 * Keeps a long loop from holding the event loop, which awaiting cache hits alone would do:
 * `if (pacer.due) await pacer.rest()`.
 */
export class Pacer {
  #deadline = performance.now() + SLICE_MS

  constructor(private readonly signal?: AbortSignal) {}

  get due(): boolean {
    return performance.now() > this.#deadline
  }

  /** Lets other work run, and throws if the signal has fired. */
  async rest(): Promise<void> {
    await nextTurn()
    throwIfAborted(this.signal)
    this.#deadline = performance.now() + SLICE_MS
  }
}
