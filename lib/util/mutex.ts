import { ignore } from './callbacks.js'

/** Runs work one piece at a time, in the order asked. A piece must not wait for another turn. */
export class Mutex {
  #last: Promise<unknown> = Promise.resolve()

  run<T>(work: () => Promise<T>): Promise<T> {
    const result = this.#last.then(work)
    this.#last = result.catch(ignore)
    return result
  }
}
