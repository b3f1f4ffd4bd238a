import { setImmediate as nextTurn } from 'node:timers/promises'
import { abortError, throwIfAborted } from '../../errors.js'
import { onAbort } from '../../util/abort.js'
import { Mutex } from '../../util/mutex.js'

/** A batch waits for further turns of the event loop while callers keep joining it. */
const MAX_TURNS = 16

type Work = (items: string[], signal: AbortSignal) => Promise<void>

interface Batch {
  items: Set<string>
  callers: number
  controller: AbortController
  done: Promise<void>
}

/** Joins concurrent requests, so that they share a round trip. One batch runs at a time. */
export class Batcher {
  readonly #waiting = new Map<string, Batch>()
  readonly #mutex = new Mutex()

  /**
   * Adds items to the waiting batch with this key, or starts one that will run `work`. A batch is
   * aborted only once the signals of all its callers have fired.
   */
  add(key: string, items: Iterable<string>, work: Work, signal?: AbortSignal): Promise<void> {
    throwIfAborted(signal)
    const waiting = this.#waiting.get(key)
    const batch = waiting?.callers ? waiting : this.#start(key, work)
    for (const item of items) batch.items.add(item)
    batch.callers++
    return new Promise((resolve, reject) => {
      const cancel = onAbort(signal, (fired) => {
        batch.callers--
        if (batch.callers === 0) batch.controller.abort()
        reject(abortError(fired))
      })
      void batch.done.then(resolve, reject).finally(cancel)
    })
  }

  #start(key: string, work: Work): Batch {
    const items = new Set<string>()
    const controller = new AbortController()
    const done = this.#mutex.run(async () => {
      // The callers of the previous batch can now add their next requests.
      for (let turns = 0, callers = 0; batch.callers > callers && turns < MAX_TURNS; turns++) {
        callers = batch.callers
        await nextTurn()
      }
      if (this.#waiting.get(key) === batch) this.#waiting.delete(key)
      throwIfAborted(controller.signal)
      await work([...items], controller.signal)
    })
    const batch: Batch = { items, callers: 0, controller, done }
    this.#waiting.set(key, batch)
    return batch
  }
}
