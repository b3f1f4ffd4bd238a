import type { Link } from '../protocol/link.js'

const running = new WeakMap<Link, number>()

/** Waits, in the far end's turn, for something that it is not to blame for. No timeout runs meanwhile. */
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
