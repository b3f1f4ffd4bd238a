import type { CommitNode, History } from './history.js'

type Dated = Pick<CommitNode, 'time' | 'sequence'>

/** A priority queue of loaded commits, newest first. */
export class CommitQueue<Node extends Dated = CommitNode> {
  readonly #heap: Node[] = []

  get newest(): Node | undefined {
    return this.#heap[0]
  }

  push(commit: Node): void {
    const heap = this.#heap
    let at = heap.length
    while (at > 0 && precedes(commit, heap[(at - 1) >> 1])) {
      heap[at] = heap[(at - 1) >> 1]
      at = (at - 1) >> 1
    }
    heap[at] = commit
  }

  pop(): Node | undefined {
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

// Among commits of the same second, a child is usually found before its parent.
function precedes(a: Dated, b: Dated): boolean {
  return a.time === b.time ? a.sequence < b.sequence : a.time > b.time
}

const SEEN = 1
const QUEUED = 2
const UNINTERESTING = 4

export const isUninteresting = (commit: CommitNode): boolean => (commit.flags & UNINTERESTING) !== 0

/** The commits that a walk has yet to visit. As in git, those the peer has are "uninteresting". */
export class Frontier {
  /** The number of queued commits that are not marked uninteresting. */
  interestingCount = 0
  readonly #queue = new CommitQueue()

  constructor(private readonly history: History) {}

  get newest(): CommitNode | undefined {
    return this.#queue.newest
  }

  /** Queues a loaded commit, unless it was queued before. */
  add(commit: CommitNode | null): void {
    if (!commit || commit.flags & SEEN) return
    commit.flags |= SEEN | QUEUED
    if (!isUninteresting(commit)) this.interestingCount++
    this.#queue.push(commit)
  }

  pop(): CommitNode | undefined {
    const commit = this.#queue.pop()
    if (!commit) return undefined
    commit.flags &= ~QUEUED
    if (!isUninteresting(commit)) this.interestingCount--
    return commit
  }

  /** Marks the commits, and their ancestors as far as those are loaded. */
  markUninteresting(commits: readonly CommitNode[]): Promise<void> {
    return this.history.propagateFlag(commits, UNINTERESTING, (commit) => {
      if (commit.flags & QUEUED) this.interestingCount--
    })
  }
}
