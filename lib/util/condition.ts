import { throwIfAborted } from '../errors.js'
import { onAbort } from './abort.js'

/** A condition variable: async code waits on it, and callbacks notify it. */
export class Condition {
  #waiters: (() => void)[] = []

  constructor(private readonly signal?: AbortSignal) {
    onAbort(signal, () => this.notify())
  }

  /** Waits until `test` holds, trying it after each `notify()`. Throws once the signal has fired. */
  async until(test: () => boolean): Promise<void> {
    throwIfAborted(this.signal)
    while (!test()) {
      await new Promise<void>((resolve) => this.#waiters.push(resolve))
      throwIfAborted(this.signal)
    }
  }

  notify(): void {
    if (this.#waiters.length > 0) for (const resolve of this.#waiters.splice(0)) resolve()
  }
}
