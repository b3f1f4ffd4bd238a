import { abortError, GitError, throwIfAborted } from '../../errors.js'
import type { Limits } from '../../limits.js'
import { onAbort } from '../../util/abort.js'
import { ignore } from '../../util/callbacks.js'
import type { ReadableOf } from '../../util/types.js'

/** A pack that has waited this long in all for its client lets the next one start. */
const SLOW_CLIENT_MS = 5000

/**
 * Limits how many packs a server makes at once. The other requests wait, in order of arrival.
 *
 * A pack with a slow client stops counting as running, so that it delays nobody. It is still sent,
 * and counts towards the queue's length until it ends, since it still holds memory.
 */
export class PackQueue {
  readonly #maxRunning: number
  readonly #maxQueued: number
  /** The function that starts each waiting request. */
  readonly #waiting = new Set<() => void>()
  #running = 0
  /** Requests that are running, waiting or slow. */
  #requests = 0

  constructor({ concurrentPacks, queuedPacks }: Pick<Limits, 'concurrentPacks' | 'queuedPacks'>) {
    if (concurrentPacks < 1)
      throw new GitError('INVALID_ARGUMENT', 'limits.concurrentPacks must be at least 1')
    this.#maxRunning = concurrentPacks
    this.#maxQueued = queuedPacks
  }

  /**
   * Yields the chunks of `pack`, which must do no work before it is read, once it may start. Calls
   * `onWait` if that is not at once. Throws `BUSY` if the queue is full.
   */
  async *run(
    pack: ReadableOf<Buffer>,
    signal: AbortSignal,
    onWait: () => void,
  ): AsyncGenerator<Buffer, void> {
    // The signal also destroys the pack, which has no other listener before it is read.
    pack.on('error', ignore)
    throwIfAborted(signal)
    if (this.#requests >= this.#maxRunning + this.#maxQueued)
      throw new GitError('BUSY', 'the server is busy with other fetches; try again in a moment')
    this.#requests++
    try {
      if (this.#running < this.#maxRunning) this.#running++
      else await this.#wait(signal, onWait)
      yield* this.#send(pack)
    } finally {
      this.#requests--
    }
  }

  #wait(signal: AbortSignal, onWait: () => void): Promise<void> {
    onWait()
    return new Promise((resolve, reject) => {
      const start = (): void => {
        removeAbortListener()
        resolve()
      }
      const removeAbortListener = onAbort(signal, () => {
        if (this.#waiting.delete(start)) reject(abortError(signal))
      })
      this.#waiting.add(start)
    })
  }

  /** The time spent in `yield` is the time that the pack waits for its client. */
  async *#send(pack: ReadableOf<Buffer>): AsyncGenerator<Buffer, void> {
    let isRunning = true
    const stopRunning = (): void => {
      if (isRunning) this.#startNext()
      isRunning = false
    }
    let remainingMs = SLOW_CLIENT_MS
    let timer: NodeJS.Timeout | undefined
    try {
      for await (const chunk of pack) {
        const yielded = performance.now()
        timer = setTimeout(stopRunning, Math.max(remainingMs, 0))
        yield chunk
        clearTimeout(timer)
        remainingMs -= performance.now() - yielded
      }
    } finally {
      clearTimeout(timer)
      stopRunning()
    }
  }

  /** Passes a running request's place to the first waiting one. */
  #startNext(): void {
    const { done, value: start } = this.#waiting.values().next()
    if (done) this.#running--
    else {
      this.#waiting.delete(start)
      start()
    }
  }
}
