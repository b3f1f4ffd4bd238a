import type { CommitNode } from './history.js'

/** Loaded commits, newest first. */
export class CommitQueue {
  readonly #heap: CommitNode[] = []

  get newest(): CommitNode | undefined {
    return this.#heap[0]
  }

  push(commit: CommitNode): void {
    const heap = this.#heap
    let at = heap.length
    while (at > 0 && precedes(commit, heap[(at - 1) >> 1])) {
      heap[at] = heap[(at - 1) >> 1]
      at = (at - 1) >> 1
    }
    heap[at] = commit
  }

  pop(): CommitNode | undefined {
    const heap = this.#heap
    const newest = this.newest
    const last = heap.pop()
    if (!last || heap.length === 0) return newest
    let at = 0
    for (let child = 1; child < heap.length; child = at * 2 + 1) {
      if (child + 1 < heap.length && precedes(heap[child + 1], heap[child])) child++
      if (!precedes(heap[child], last)) break
      heap[at] = heap[child]
      at = child
    }
    heap[at] = last
    return newest
  }
}

// Among commits of the same second, a child is usually met before its parent.
function precedes(a: CommitNode, b: CommitNode): boolean {
  return a.time === b.time ? a.sequence < b.sequence : a.time > b.time
}
