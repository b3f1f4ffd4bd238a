import { ignore } from './callbacks.js'

/** Runs async functions one at a time, in order. It is not reentrant. */
export class Mutex {
  #last: Promise<unknown> = Promise.resolve()

  run<T>(work: () => Promise<T>): Promise<T> {
    const result = this.#last.then(work)
    this.#last = result.catch(ignore)
    return result
  }
}
