// Streams such as `refs` and `pack`, which belong to a parent stream and fail with it.
import { abortError, GitError, toGitError } from '../errors.js'
import { onAbort } from './abort.js'
import { ignore } from './callbacks.js'
import { Readable, Writable } from './classes.js'
import { afterBuffered, hasReader, watchSources } from './pipes.js'
import { Reader } from './reader.js'
import type { GitWritable, ReadableOf } from './types.js'
import { Writer } from './writer.js'

interface Parent {
  stream: Readable
  /** Fires when the parent fails or is destroyed. */
  signal: AbortSignal
}

/** Leaving a `for await` loop early destroys its stream with an AbortError, which is no failure. */
function failureOf(cause: Error | null): GitError | undefined {
  if (!cause || cause.name === 'AbortError') return undefined
  return toGitError(cause, 'CALLBACK_FAILED', 'a sub-stream failed')
}

/**
 * A Readable that fails when its last destination closes early. An ordinary one would only pause,
 * and hold its connection open for ever. No event tells a source of its destinations.
 */
class RequiredReadable extends Readable {
  override pipe<T extends NodeJS.WritableStream>(destination: T, options?: { end?: boolean }): T {
    const state = destination as { closed?: boolean; errored?: Error | null }
    const what = 'a stream that this one was piped into'
    const onClose = (): void => {
      this.unpipe(destination)
      // Other 'close' listeners may yet pipe this stream somewhere else.
      setImmediate(() => {
        if (this.readableEnded || hasReader(this)) return
        this.destroy(
          state.errored
            ? toGitError(state.errored, 'CALLBACK_FAILED', `${what} failed`)
            : new GitError('ABORTED', `${what} was destroyed`),
        )
      })
    }
    if (state.closed) queueMicrotask(onClose)
    else destination.once('close', onClose)
    return super.pipe(destination, options)
  }
}

const outputKinds = {
  /** `pack`: the parent waits for a reader, and is destroyed with this stream. */
  required: { objectMode: false, highWaterMark: 256 * 1024 },
  /** `progress`: with no reader, what does not fit is dropped. */
  lossy: { objectMode: false, highWaterMark: 64 * 1024 },
  /** `refs` and `status`: with no reader, what does not fit makes this stream alone fail. */
  list: { objectMode: true, highWaterMark: 10_000 },
}

/** A readable sub-stream. A slow reader slows the parent. */
export class Output<Item> {
  readonly stream: ReadableOf<Item>
  readonly #writer: Writer<Item>

  constructor(
    parent: Parent,
    private readonly kind: keyof typeof outputKinds,
  ) {
    const stream = new (kind === 'required' ? RequiredReadable : Readable)({
      ...outputKinds[kind],
      read: () => this.#writer.resume(),
      destroy: (cause, callback) => {
        const failure = failureOf(cause)
        const isRunning = !this.#writer.ended && !parent.signal.aborted
        if (isRunning && (failure ?? kind === 'required')) parent.stream.destroy(failure)
        callback(cause)
      },
    })
    this.stream = stream
    this.#writer = new Writer(stream, parent.signal)
    // Only the parent's error needs a listener.
    stream.on('error', ignore)
    stream.on('removeListener', () => {
      if (!this.#mustWait() && !this.#writer.hasRoom) this.#writer.resume()
    })
    onAbort(parent.signal, () => {
      if (this.#writer.ended) return
      const error = abortError(parent.signal)
      const destroy = (): void => void stream.destroy(error)
      // The statuses of a failed push say why it failed, so their reader gets them first.
      if (kind === 'list' && error.code !== 'ABORTED' && hasReader(stream))
        afterBuffered(stream, destroy)
      else destroy()
    })
  }

  /** Pushes items. Returns a promise if the caller must wait before it writes more. */
  write(...items: Item[]): Promise<void> | undefined {
    const writer = this.#writer
    try {
      for (const item of items) {
        if (writer.hasRoom || this.#mustWait()) writer.push(item)
        else if (this.kind === 'list') this.#overflow()
      }
    } catch (error) {
      throw toGitError(error, 'CALLBACK_FAILED', "a sub-stream's listener failed")
    }
    return writer.hasRoom || !this.#mustWait() ? undefined : writer.drain()
  }

  end(): void {
    this.#writer.end()
  }

  #mustWait(): boolean {
    return this.kind === 'required' || (!this.stream.destroyed && hasReader(this.stream))
  }

  /** A reader who comes too late gets an error, not a list with a gap. */
  #overflow(): void {
    if (this.#writer.ended) return
    this.#writer.ended = true
    const message = `more than ${outputKinds.list.highWaterMark} items went unread; start reading the sub-stream before the exchange begins`
    this.stream.destroy(new GitError('LIMIT_EXCEEDED', message))
  }
}

/** A writable sub-stream, and the reader of what is written to it. Its failure is the parent's. */
export class Input<Item> extends Reader<Item> {
  readonly stream: GitWritable
  #isNeeded = true

  constructor(parent: Parent, options: { objectMode?: boolean; highWaterMark?: number }) {
    super({ signal: parent.signal })
    const fail = (error?: GitError): void => {
      if (this.#isNeeded) parent.stream.destroy(error)
    }
    this.stream = new Writable({
      ...options,
      write: this.enqueue,
      final: (callback) => {
        this.close()
        callback()
      },
      destroy: (cause, callback) => {
        fail(failureOf(cause))
        callback(cause)
      },
    })
    this.stream.on('error', ignore)
    watchSources(this.stream, fail)
    onAbort(parent.signal, () => {
      if (this.#isNeeded) this.stream.destroy(abortError(parent.signal))
    })
  }

  override close(): void {
    this.#isNeeded = false
    super.close()
  }
}
