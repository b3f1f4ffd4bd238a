// What `.pipe()` leaves undone.
import { GitError, type GitErrorCode, toGitError } from '../errors.js'
import type { Readable, Writable } from './classes.js'

/**
 * `.pipe()` passes on neither errors nor destruction. This calls `fail` when a stream that is piped
 * into `target` fails, or closes without having ended.
 */
export function watchSources(
  target: Writable,
  fail: (error: GitError) => void,
  code: GitErrorCode = 'CALLBACK_FAILED',
): void {
  target.on('pipe', (source: Readable) => {
    let ended = source.readableEnded
    const onEnd = (): void => void (ended = true)
    const onError = (error: unknown): void => {
      if (!ended) fail(toGitError(error, code, 'a stream piped into this one failed'))
    }
    const onClose = (): void => {
      if (source.errored) onError(source.errored)
      else if (!ended) fail(new GitError('ABORTED', 'a stream piped into this one was destroyed'))
    }
    source.once('end', onEnd).once('close', onClose)
    if (!speakers.has(source)) source.on('error', onError)
    if (source.destroyed) process.nextTick(onClose)
    target.on('unpipe', function onUnpipe(gone: Readable) {
      if (gone !== source) return
      onEnd()
      target.off('unpipe', onUnpipe)
    })
  })
}

/** Streams whose errors the user must hear: listening to them would hide an unhandled one. */
export const speakers = new WeakSet<Readable>()

/** Calls back once all that `stream` has buffered is read, so that an error can follow its data. */
export function afterBuffered(stream: Readable, callback: () => void): void {
  if (stream.readableLength === 0) {
    callback()
    return
  }
  const read = stream.read.bind(stream)
  stream.read = (size?: number): unknown => {
    const chunk: unknown = read(size)
    if (stream.readableLength === 0) {
      stream.read = read
      process.nextTick(callback)
    }
    return chunk
  }
}

export function afterEnd(stream: Readable, callback: () => void): void {
  if (stream.readableEnded) callback()
  else stream.once('end', callback)
}

/** Calls back when a stream that `source` is piped into closes, which `.pipe()` keeps to itself. */
export function watchDestinations(
  source: Readable,
  callback: (error?: Error | null) => void,
): void {
  const pipe = source.pipe.bind(source)
  source.pipe = (destination, options) => {
    const state = destination as { errored?: Error | null; closed?: boolean }
    const onClose = (): void => {
      source.unpipe(destination)
      callback(state.errored)
    }
    if (state.closed) process.nextTick(onClose)
    else destination.once('close', onClose)
    return pipe(destination, options)
  }
}

/** Node would otherwise throw at the first packet, from where nobody can catch it. */
export function refuseByteDestinations(source: Readable): void {
  const pipe = source.pipe.bind(source)
  source.pipe = (destination, options) => {
    if ((destination as { writableObjectMode?: boolean }).writableObjectMode !== false)
      return pipe(destination, options)
    throw new GitError(
      'INVALID_ARGUMENT',
      "this stream gives packets, not bytes; wrap a socket in transport(), or pipe 'pack' to a file",
    )
  }
}
