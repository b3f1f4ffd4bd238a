import { abortError, GitError } from '../errors.js'
import { ignore } from './callbacks.js'

/** Each signal gets one listener from us, since Node warns of a leak at the eleventh. */
const watchers = new WeakMap<AbortSignal, Set<() => void>>()

function notifyWatchers(event: Event): void {
  for (const watcher of watchers.get(event.target as AbortSignal) ?? []) watcher()
}

/** Calls `abort` when the signal fires, even if it already has. Returns a function that cancels. */
export function onAbort(
  signal: AbortSignal | undefined,
  abort: (signal: AbortSignal) => void,
): () => void {
  if (!signal) return ignore
  if (typeof signal.addEventListener !== 'function')
    throw new GitError(
      'INVALID_ARGUMENT',
      "'signal' must be an AbortSignal: pass controller.signal",
    )
  const watcher = (): void => abort(signal)
  if (signal.aborted) {
    queueMicrotask(watcher)
    return ignore
  }
  const all = watchers.get(signal) ?? new Set()
  watchers.set(signal, all.add(watcher))
  signal.addEventListener('abort', notifyWatchers, { once: true })
  return () => {
    if (all.delete(watcher) && all.size === 0) signal.removeEventListener('abort', notifyWatchers)
  }
}

/** Settles as `work` does, but rejects as soon as the signal fires. It does not stop the work. */
export function unlessAborted<T>(work: Promise<T>, signal: AbortSignal | undefined): Promise<T> {
  let stopWatching = ignore
  return new Promise<T>((resolve, reject) => {
    work.then(resolve, reject)
    stopWatching = onAbort(signal, (fired) => reject(abortError(fired)))
  }).finally(() => stopWatching())
}
