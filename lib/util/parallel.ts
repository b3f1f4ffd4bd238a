import { throwIfAborted } from '../errors.js'
import { onAbort } from './abort.js'

/**
 * Runs `work` on each item, `count` at a time. The first failure fires the signal of the others, and
 * is thrown once they have ended.
 */
export async function inParallel<Item>(
  items: Iterable<Item> | ((signal: AbortSignal) => AsyncIterable<Item>),
  { count, signal }: { count: number; signal?: AbortSignal },
  work: (item: Item, signal: AbortSignal) => Promise<void>,
): Promise<void> {
  const controller = new AbortController()
  const stopWatching = onAbort(signal, (fired) => controller.abort(fired.reason))
  const failures: unknown[] = []
  const queue = (async function* () {
    yield* typeof items === 'function' ? items(controller.signal) : items
  })()
  async function worker(): Promise<void> {
    try {
      for (let next = await queue.next(); !next.done; next = await queue.next()) {
        throwIfAborted(controller.signal)
        await work(next.value, controller.signal)
      }
    } catch (error) {
      failures.push(error)
      controller.abort()
    }
  }
  await Promise.all(Array.from({ length: count }, worker))
  stopWatching()
  await queue.return()
  if (failures.length > 0) throw failures[0]
}
