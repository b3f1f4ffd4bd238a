import { CommitQueue } from './commit-queue.js'
import type { Commit, History } from './history.js'

const SEEN = 1
const QUEUED = 2
const THEIRS = 4

export const isTheirs = (commit: Commit): boolean => (commit.flags & THEIRS) !== 0

/** The commits that a walk has yet to visit, while it learns which of them the other end has. */
export class Frontier {
  /** How many of those waiting are not known to be theirs. */
  ours = 0
  readonly #queue = new CommitQueue()

  constructor(private readonly history: History) {}

  get newest(): Commit | undefined {
    return this.#queue.newest
  }

  /** Takes a loaded commit, unless it has been here before. */
  add(commit: Commit | null): void {
    if (!commit || commit.flags & SEEN) return
    commit.flags |= SEEN | QUEUED
    if (!isTheirs(commit)) this.ours++
    this.#queue.push(commit)
  }

  pop(): Commit | undefined {
    const commit = this.#queue.pop()
    if (!commit) return undefined
    commit.flags &= ~QUEUED
    if (!isTheirs(commit)) this.ours--
    return commit
  }

  /** Their ancestors are theirs too, as far as they are loaded. */
  markTheirs(commits: readonly Commit[]): Promise<void> {
    return this.history.spread(commits, THEIRS, (commit) => {
      if (commit.flags & QUEUED) this.ours--
    })
  }
}
