import { CommitQueue } from './commit-queue.js'
import type { CommitNode, History } from './history.js'

const SEEN = 1
const QUEUED = 2
const UNINTERESTING = 4

export const isUninteresting = (commit: CommitNode): boolean => (commit.flags & UNINTERESTING) !== 0

/** The commits that a walk has yet to visit, while it learns which of them the other end has. */
export class Frontier {
  /** How many of those waiting are not known to be theirs. */
  interestingCount = 0
  readonly #queue = new CommitQueue()

  constructor(private readonly history: History) {}

  get newest(): CommitNode | undefined {
    return this.#queue.newest
  }

  /** Takes a loaded commit, unless it has been here before. */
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

  /** Their ancestors are theirs too, as far as they are loaded. */
  markUninteresting(commits: readonly CommitNode[]): Promise<void> {
    return this.history.propagateFlag(commits, UNINTERESTING, (commit) => {
      if (commit.flags & QUEUED) this.interestingCount--
    })
  }
}
