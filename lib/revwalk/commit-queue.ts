import type { TimeSlicer } from '../util/time-slicer.js'
import type { CommitNode } from './history.js'

type Dated = Pick<CommitNode, 'time' | 'sequence'>

/** What a walk needs of a commit. */
interface WalkNode<Node> extends Dated {
  flags: number
  parents: readonly Node[]
}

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

/** Sets a flag on commits and on their ancestors as far as they are loaded, or along `next`. */
export async function propagateFlag<Node extends WalkNode<Node>>(
  slicer: TimeSlicer,
  commits: readonly Node[],
  flag: number,
  onSet: (commit: Node) => void,
  next = (commit: Node): readonly Node[] => commit.parents,
): Promise<void> {
  const stack = [...commits]
  for (let commit = stack.pop(); commit; commit = stack.pop()) {
    if (commit.flags & flag) continue
    commit.flags |= flag
    onSet(commit)
    for (const other of next(commit)) stack.push(other)
    if (slicer.due) await slicer.yield()
  }
}

/** Extra commits to visit before a walk ends, in case dates are skewed. Git uses the same number. */
export const SLOP = 5

const SEEN = 1
const QUEUED = 2
const UNINTERESTING = 4

export const isUninteresting = (commit: { flags: number }): boolean =>
  (commit.flags & UNINTERESTING) !== 0

/** The commits that a walk has yet to visit. As in git, excluded ones are "uninteresting". */
export class Frontier<Node extends WalkNode<Node> = CommitNode> {
  /** The number of queued commits that are not marked uninteresting. */
  interestingCount = 0
  readonly #queue = new CommitQueue<Node>()

  constructor(private readonly slicer: TimeSlicer) {}

  /** Whether a queued commit is interesting, or by its date could be a descendant of a found one. */
  canChangeResult(found: readonly Node[]): boolean {
    if (this.interestingCount > 0) return true
    return (this.#queue.newest?.time ?? 0) >= (found.at(-1)?.time ?? Infinity)
  }

  /** Queues a loaded commit, unless it was queued before. */
  add(commit: Node | null): void {
    if (!commit || commit.flags & SEEN) return
    commit.flags |= SEEN | QUEUED
    if (!isUninteresting(commit)) this.interestingCount++
    this.#queue.push(commit)
  }

  pop(): Node | undefined {
    const commit = this.#queue.pop()
    if (!commit) return undefined
    commit.flags &= ~QUEUED
    if (!isUninteresting(commit)) this.interestingCount--
    return commit
  }

  /** Marks the commits, and their ancestors as far as those are loaded. */
  markUninteresting(commits: readonly Node[]): Promise<void> {
    return propagateFlag(this.slicer, commits, UNINTERESTING, (commit) => {
      if (commit.flags & QUEUED) this.interestingCount--
    })
  }
}
