import { abortError, GitError, throwIfAborted, toGitError } from '../errors.js'
import { onAbort } from './abort.js'
import { Duplex } from './classes.js'
import { checkTimeout, IdleClock } from './idle-clock.js'

export interface StreamOptions {
  /** Destroys the stream, with an `ABORTED` error. */
  signal?: AbortSignal
  /** Milliseconds to wait for an idle peer. The default is to wait for ever. */
  timeout?: number
}

const INBOX_BYTES = 256 * 1024
const ITEM_OVERHEAD = 64

/** The inside of an object-mode duplex, for an async function to read from and write to. */
export class Channel<Item extends { data?: unknown }> {
  readonly stream: Duplex
  /** Set while it is our own turn, when the peer's silence is no reason to time out. */
  busy = false
  /** May replace the error with which the stream is destroyed. */
  explain = (error: GitError): GitError => error

  readonly #controller = new AbortController()
  readonly #clock: IdleClock
  #waiters: (() => void)[] = []
  #inbox: Item[] = []
  #taken = 0
  #inboxBytes = 0
  #acceptMore?: () => void
  #finish?: () => void
  #inputEnded = false
  #discarding = false
  #outputEnded = false
  #hasRoom = true
  #blockedReads = 0
  #blockedWrites = 0

  constructor({ signal, timeout }: StreamOptions) {
    checkTimeout(timeout)
    const forgetSignal = onAbort(signal, (fired) => this.stream.destroy(abortError(fired)))
    const isWaiting = (): boolean =>
      this.#blockedWrites > 0 || this.#outputEnded || (this.#blockedReads > 0 && !this.busy)
    this.#clock = new IdleClock(timeout, isWaiting, (error) => this.stream.destroy(error))
    this.stream = new Duplex({
      objectMode: true,
      write: (item: Item, _encoding, callback) => this.#receive(item, callback),
      final: (callback) => {
        this.#inputEnded = true
        this.wake()
        // Finishing now could close the stream while there is still work on what came in.
        if (this.#discarding) callback()
        else this.#finish = callback
      },
      read: () => {
        this.#hasRoom = true
        this.wake()
      },
      destroy: (cause, callback) => {
        const error = cause && this.explain(asGitError(cause))
        forgetSignal()
        this.#clock.stop()
        this.abort(error ?? new GitError('ABORTED', 'the stream was destroyed'))
        callback(error)
      },
    })
    this.stream.once('end', () => this.#clock.stop())
  }

  /** Fires when the work must stop. Its reason is a GitError. */
  get signal(): AbortSignal {
    return this.#controller.signal
  }

  get ended(): boolean {
    return this.#outputEnded
  }

  /** Stops the work, and leaves the stream to deliver what it has buffered. */
  abort(reason: GitError): void {
    this.#controller.abort(reason)
    this.wake()
  }

  /** Waits for a condition, which is tried again at every `wake()`. Throws once aborted. */
  async until(condition: () => boolean): Promise<void> {
    for (;;) {
      throwIfAborted(this.signal)
      if (condition()) return
      await new Promise<void>((resolve) => this.#waiters.push(resolve))
    }
  }

  wake(): void {
    if (this.#waiters.length === 0) return
    this.#clock.touch()
    for (const resolve of this.#waiters.splice(0)) resolve()
  }

  /** The next item if it has arrived, left in place. */
  peek(): Item | undefined {
    return this.#inbox[this.#taken]
  }

  /** The next item if it has arrived: a busy loop saves a promise an item with `take() ?? await read()`. */
  take(): Item | undefined {
    const item = this.peek()
    if (item && ++this.#taken === this.#inbox.length) this.#emptyInbox()
    return item
  }

  /** Waits until there is an item to take, or the input has ended. */
  async readable(): Promise<void> {
    this.#blockedReads++
    this.#clock.touch()
    await this.until(() => this.peek() !== undefined || this.#inputEnded)
    this.#blockedReads--
  }

  /** The next item, or null at the end of the input. */
  async read(): Promise<Item | null> {
    await this.readable()
    return this.take() ?? null
  }

  /** Sends without waiting, and tells whether there is room for more. */
  push(item: Item): boolean {
    if (this.#outputEnded) return true
    // A reader may ask for more from inside the push.
    this.#hasRoom = false
    if (this.stream.push(item)) this.#hasRoom = true
    return this.#hasRoom
  }

  /** Waits until the reader wants more. */
  async drain(): Promise<void> {
    this.#blockedWrites++
    this.#clock.touch()
    await this.until(() => this.#hasRoom || this.#outputEnded)
    this.#blockedWrites--
  }

  end(): void {
    if (this.#outputEnded) return
    this.#outputEnded = true
    this.#clock.touch()
    this.stream.push(null)
  }

  /** Drops all further input, so that the stream can finish. */
  discardInput(): void {
    if (this.#discarding) return
    this.#discarding = true
    this.#emptyInbox()
    this.#finish?.()
  }

  #receive(item: Item, callback: () => void): void {
    if (!this.#discarding) {
      this.#inbox.push(item)
      this.#inboxBytes += ITEM_OVERHEAD + (item.data instanceof Uint8Array ? item.data.length : 0)
      this.wake()
    }
    if (this.#inboxBytes < INBOX_BYTES) callback()
    else this.#acceptMore = callback
  }

  #emptyInbox(): void {
    this.#inbox = []
    this.#taken = this.#inboxBytes = 0
    const acceptMore = this.#acceptMore
    this.#acceptMore = undefined
    acceptMore?.()
  }
}

/** What somebody passed to `destroy()`. */
function asGitError(cause: Error): GitError {
  return toGitError(cause, cause.name === 'AbortError' ? 'ABORTED' : 'CALLBACK_FAILED')
}
