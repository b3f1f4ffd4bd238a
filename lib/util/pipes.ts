// `.pipe()` passes on neither errors nor destruction. These functions fill that gap.
import { GitError, type GitErrorCode, toGitError } from '../errors.js'
import type { Readable, Writable } from './classes.js'

/**
 * Calls `fail` once if `source` fails, or closes without having ended. Returns a function that
 * cancels. With `handleError: false`, an error that nobody else listens to is still thrown.
 */
export function watchSource(
  source: Readable,
  fail: (error: GitError) => void,
  { code, handleError = true }: { code: GitErrorCode; handleError?: boolean },
): () => void {
  let isWatching = !source.readableEnded
  const cancel = (): void => {
    isWatching = false
  }
  const onStop = (cause: unknown): void => {
    if (!isWatching) return
    cancel()
    fail(
      cause
        ? toGitError(cause, code, 'a stream piped into this one failed')
        : new GitError('ABORTED', 'a stream piped into this one was destroyed'),
    )
  }
  const onClose = (): void => onStop(source.errored)
  // `pipeline()` alone brings a socket at both ends of a chain close to Node's warning of a leak.
  if (source.getMaxListeners() > 0) source.setMaxListeners(source.getMaxListeners() + 1)
  source.once('end', cancel).once('close', onClose)
  if (handleError) source.on('error', onStop)
  if (source.destroyed) queueMicrotask(onClose)
  return cancel
}

/** Calls `watch` for each stream that is piped into `target`, and its result when that is unpiped. */
export function onPipe(target: Writable, watch: (source: Readable) => () => void): void {
  target.on('pipe', (source: Readable) => {
    const cancel = watch(source)
    target.on('unpipe', function onUnpipe(unpiped: Readable) {
      if (unpiped !== source) return
      target.off('unpipe', onUnpipe)
      cancel()
    })
  })
}

/** Calls `fail` when a stream that is piped into `target` fails, or closes without having ended. */
export function watchSources(target: Writable, fail: (error: GitError) => void): void {
  onPipe(target, (source) => watchSource(source, fail, { code: 'CALLBACK_FAILED' }))
}

/** Calls back once all that `stream` has buffered is read, so that an error can follow its data. */
export function afterBuffered(stream: Readable, callback: () => void): void {
  const check = (): void => queueMicrotask(() => afterBuffered(stream, callback))
  if (stream.readableLength === 0) callback()
  // A 'data' listener would start the flow of a stream that has no reader yet.
  else if (stream.readableFlowing === null) stream.once('newListener', check)
  else {
    stream.on('data', function onData() {
      if (stream.readableLength > 0) return
      stream.off('data', onData)
      check()
    })
  }
}

export function afterEnd(stream: Readable, callback: () => void): void {
  if (stream.readableEnded) callback()
  else stream.once('end', callback)
}

export function hasReader(stream: Readable): boolean {
  return stream.listenerCount('data') + stream.listenerCount('readable') > 0
}

/** Whether a stream was unpiped before its end, as when its destination has closed. */
export function hasLostReader(stream: Readable): boolean {
  return !stream.readableEnded && stream.isPaused() && !hasReader(stream)
}

/** Lets a stream with nothing left to deliver reach its end, even if its destination closes first. */
export function drainIfUnpiped(stream: Readable): void {
  const check = (): void => {
    if (hasLostReader(stream)) stream.resume()
  }
  stream.on('removeListener', () => queueMicrotask(check))
  check()
}
