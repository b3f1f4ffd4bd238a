import { abortError, GitError, toGitError } from '../errors.js'
import { onAbort } from './abort.js'
import { ignore } from './callbacks.js'
import type { Channel } from './channel.js'
import { Readable, Writable } from './classes.js'
import { watchDestinations, watchSources } from './pipes.js'

type Parent = Pick<Channel<object>, 'stream' | 'signal' | 'until' | 'wake'>

/** Leaving a `for await` loop early destroys its stream with an AbortError, which is no failure. */
function failureOf(cause: Error | null): GitError | undefined {
  if (!cause || cause.name === 'AbortError') return undefined
  return toGitError(cause, 'CALLBACK_FAILED', 'a sub-stream failed')
}

/** Destroys an unfinished sub-stream with its parent. Only the parent's error needs a listener. */
function follow(parent: Parent, stream: Readable | Writable, isFinished: () => boolean): void {
  stream.on('error', ignore)
  onAbort(parent.signal, () => {
    if (!isFinished()) stream.destroy(abortError(parent.signal))
  })
}

interface OutletOptions {
  objectMode?: boolean
  highWaterMark: number
  /** What happens past the high-water mark while nobody reads. */
  unread: 'wait' | 'drop' | 'fail'
}

/** A readable sub-stream, whose demand drives its parent. */
export class Outlet<Item> {
  readonly stream: Readable
  #hasRoom = true
  #ended = false

  constructor(
    private readonly parent: Parent,
    private readonly options: OutletOptions,
  ) {
    this.stream = new Readable({
      objectMode: options.objectMode,
      highWaterMark: options.highWaterMark,
      read: () => {
        this.#hasRoom = true
        parent.wake()
      },
      destroy: (cause, callback) => {
        const failure = failureOf(cause)
        const isVital = options.unread === 'wait'
        const isOver = this.#ended || parent.signal.aborted
        if (!isOver && (failure ?? isVital)) parent.stream.destroy(failure)
        parent.wake()
        callback(cause)
      },
    })
    this.stream.on('removeListener', () => parent.wake())
    follow(parent, this.stream, () => this.#ended)
    if (options.unread === 'wait') watchDestinations(this.stream, (cause) => this.#abandon(cause))
  }

  /** Hands on an item, and gives a promise if the caller must wait before the next. */
  write(item: Item): Promise<void> | undefined {
    if (this.stream.destroyed || this.#ended) return undefined
    if (!this.#hasRoom && !this.#isWanted()) {
      if (this.options.unread === 'fail') this.#overflow()
      return undefined
    }
    this.#hasRoom = false
    try {
      if (this.stream.push(item)) this.#hasRoom = true
    } catch (error) {
      throw toGitError(error, 'CALLBACK_FAILED', "a sub-stream's listener failed")
    }
    if (this.#hasRoom || !this.#isWanted()) return undefined
    return this.parent.until(() => this.#hasRoom || !this.#isWanted())
  }

  end(): void {
    if (this.#ended) return
    this.#ended = true
    this.stream.push(null)
  }

  #isWanted(): boolean {
    return this.options.unread === 'wait' || this.#hasReader()
  }

  #hasReader(): boolean {
    const { stream } = this
    return !stream.destroyed && stream.listenerCount('data') + stream.listenerCount('readable') > 0
  }

  /** A pipe whose far end is gone only pauses, which would hold the connection open for ever. */
  #abandon(cause?: Error | null): void {
    const what = 'a stream that this one was piped into'
    // The pipe comes apart, and its owner may lay another, in listeners that have yet to run.
    setImmediate(() => {
      if (this.#ended || this.#hasReader()) return
      this.stream.destroy(
        cause
          ? toGitError(cause, 'CALLBACK_FAILED', `${what} failed`)
          : new GitError('ABORTED', `${what} was destroyed`),
      )
    })
  }

  /** A reader who comes too late gets an error, not a list with a hole in it. */
  #overflow(): void {
    this.#ended = true
    const message = `more than ${this.options.highWaterMark} items went unread; start reading the sub-stream before the exchange begins`
    this.stream.destroy(new GitError('LIMIT_EXCEEDED', message))
  }
}

/** A writable sub-stream, which accepts an item only as fast as its parent takes them. */
export class Inlet<Item> {
  readonly stream: Writable
  #pending?: { item: Item; accept: () => void }
  #ended = false
  #discarding = false

  constructor(
    private readonly parent: Parent,
    options: { objectMode?: boolean; highWaterMark?: number },
  ) {
    const fail = (error?: GitError): void => {
      if (!this.#ended && !this.#discarding) parent.stream.destroy(error)
    }
    this.stream = new Writable({
      ...options,
      write: (item: Item, _encoding, accept) => {
        if (this.#discarding) accept()
        else this.#pending = { item, accept }
        parent.wake()
      },
      final: (callback) => {
        this.#ended = true
        parent.wake()
        callback()
      },
      destroy: (cause, callback) => {
        fail(failureOf(cause))
        callback(cause)
      },
    })
    watchSources(this.stream, fail)
    follow(parent, this.stream, () => this.#ended || this.#discarding)
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<Item> {
    for (;;) {
      await this.parent.until(() => this.#pending !== undefined || this.#ended || this.#discarding)
      if (!this.#pending) return
      const { item, accept } = this.#pending
      this.#pending = undefined
      accept()
      yield item
    }
  }

  /** Accepts and drops whatever else is written, for input that turned out not to be needed. */
  discard(): void {
    this.#discarding = true
    const pending = this.#pending
    this.#pending = undefined
    pending?.accept()
    this.parent.wake()
  }
}

/** For `refs` and `status`. */
export function listOutlet<Item>(parent: Parent): Outlet<Item> {
  return new Outlet(parent, { objectMode: true, highWaterMark: 10_000, unread: 'fail' })
}
