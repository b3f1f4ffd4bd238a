import type { Link } from '../protocol/link.js'

const running = new WeakMap<Link, number>()

/**
 * Awaits local work with the idle timeout paused. Call it only in the peer's turn. Calls may
 * overlap.
 */
export async function withoutTimeout<T>(link: Link, work: Promise<T>): Promise<T> {
  const count = (change: number): void => {
    const total = (running.get(link) ?? 0) + change
    running.set(link, total)
    link.isLocalTurn = total > 0
    link.idle.touch()
  }
  count(1)
  try {
    return await work
  } finally {
    count(-1)
  }
}
