import { abortError, toGitError } from '../errors.js'
import { onAbort } from './abort.js'
import { ignore } from './callbacks.js'
import { Readable } from './classes.js'
import type { ReadableOf } from './types.js'

interface GeneratorStreamOptions {
  /** Destroys the stream, with an `ABORTED` error. */
  signal?: AbortSignal
  objectMode?: boolean
  highWaterMark?: number
}

/**
 * A stream of what `generate` yields. It starts at the first read, and fails only with a GitError.
 * Unlike `Readable.from`, it fires the generator's signal when it is destroyed, so that a long
 * computation of the next item stops too.
 */
export function generatorStream<Item>(
  generate: (signal: AbortSignal) => AsyncIterable<Item>,
  { signal, ...options }: GeneratorStreamOptions,
): ReadableOf<Item> {
  const controller = new AbortController()
  const items = generate(controller.signal)[Symbol.asyncIterator]()
  const removeAbortListener = onAbort(signal, (fired) => stream.destroy(abortError(fired)))
  const stream = new Readable({
    ...options,
    read() {
      items
        .next()
        .then((next) => this.push(next.done ? null : next.value))
        .catch((error: unknown) => this.destroy(toGitError(error, 'IO_ERROR')))
    },
    destroy(error, callback) {
      removeAbortListener()
      controller.abort()
      // Not awaited, since it would wait for a stalled read.
      items.return?.().catch(ignore)
      callback(error)
    },
  })
  return stream
}
