// See git-rev-list(1), "Commit Limiting", and "Default mode" under "History Simplification".
//
// lib/revwalk finds sets of objects, from packs and commit-graphs. This walk is separate because it
// must keep git's order, simplify by path, and work where only `repo.objects` can be read.
import { CommitQueue } from '../../revwalk/commit-queue.js'
import type { CommitLoader, LogNode } from './commit-loader.js'

const SEEN = 1
const QUEUED = 2
/** An excluded commit, or an ancestor of one. */
const UNINTERESTING = 4
/** A commit that the caller excluded by name. */
const BOTTOM = 8
/** A commit that does not change the path. */
const TREESAME = 16

/** Steps taken after the walk seems over, in case dates are out of order. Git takes as many. */
const SLOP = 5

const isUninteresting = (node: LogNode): boolean => (node.flags & UNINTERESTING) !== 0
const isShown = (node: LogNode): boolean => (node.flags & (UNINTERESTING | TREESAME)) === 0
const isRelevant = (node: LogNode): boolean => !isUninteresting(node) || (node.flags & BOTTOM) !== 0

export class LogWalk {
  readonly #queue = new CommitQueue<LogNode>()
  #queued = 0
  /** How many commits in the queue are not uninteresting. */
  #interesting = 0

  constructor(
    private readonly loader: CommitLoader,
    private readonly options: { path?: readonly string[]; firstParent: boolean },
  ) {}

  /** Yields what `include` reaches and `exclude` does not, in git's order. All are loaded. */
  async *commits(include: LogNode[], exclude: LogNode[]): AsyncGenerator<LogNode> {
    for (const node of exclude) node.flags |= UNINTERESTING | BOTTOM
    for (const node of exclude) this.#markUninteresting(node.parents)
    for (const node of [...exclude, ...include]) this.#enqueue(node)
    if (exclude.length > 0) {
      yield* await this.#walkRange()
      return
    }
    for (let node = this.#dequeue(); node; node = this.#dequeue()) {
      await this.#simplify(node)
      // It is yielded before its parents are loaded, since it may be the last one that is wanted.
      if (isShown(node)) yield node
      await this.#enqueueParents(node)
    }
  }

  /** A commit can turn out to be excluded late, so none is known to be in a range until the end. */
  async #walkRange(): Promise<LogNode[]> {
    const found: LogNode[] = []
    let slop = SLOP
    while (slop > 0) {
      const node = this.#dequeue()
      if (!node) break
      if (!isUninteresting(node)) {
        await this.#simplify(node)
        await this.#enqueueParents(node)
        found.push(node)
        continue
      }
      await this.#enqueueParents(node)
      const mayReachFound = (this.#queue.newest?.time ?? 0) >= (found.at(-1)?.time ?? Infinity)
      slop = this.#interesting > 0 || mayReachFound ? SLOP : slop - 1
    }
    return found.filter(isShown)
  }

  async #enqueueParents(node: LogNode): Promise<void> {
    node.data = undefined
    const isExcluded = isUninteresting(node)
    for (const parent of isExcluded ? node.parents : this.#followedParents(node)) {
      await this.loader.load(parent)
      if (isExcluded) this.#markUninteresting([parent, ...parent.parents])
      this.#enqueue(parent)
    }
  }

  #followedParents({ parents }: LogNode): LogNode[] {
    return this.options.firstParent ? parents.slice(0, 1) : parents
  }

  /** Hides a commit that has the same content at the path as a parent, and follows only that one. */
  async #simplify(node: LogNode): Promise<void> {
    if (!this.options.path) return
    const version = await this.loader.versionAtPath(node)
    const changed: LogNode[] = []
    for (const parent of this.#followedParents(node)) {
      await this.loader.load(parent)
      if ((await this.loader.versionAtPath(parent)) !== version) changed.push(parent)
      else if (isRelevant(parent)) {
        node.parents = [parent]
        node.flags |= TREESAME
        return
      }
    }
    // A difference from an excluded parent counts only if all parents are excluded. For that, git
    // looks at the second parent even when it follows only the first.
    const hasRelevant = node.parents
      .slice(0, this.options.firstParent ? 2 : undefined)
      .some(isRelevant)
    const isChange = hasRelevant ? changed.some(isRelevant) : changed.length > 0
    if (node.parents.length === 0 ? version === '' : !isChange) node.flags |= TREESAME
  }

  /** Marks commits, and their ancestors as far as those are loaded. */
  #markUninteresting(nodes: LogNode[]): void {
    const stack = [...nodes]
    for (let node = stack.pop(); node; node = stack.pop()) {
      if (isUninteresting(node)) continue
      node.flags |= UNINTERESTING
      if (node.flags & QUEUED) this.#interesting--
      for (const parent of node.parents) stack.push(parent)
    }
  }

  #enqueue(node: LogNode): void {
    if (node.flags & SEEN) return
    node.flags |= SEEN | QUEUED
    node.sequence = this.#queued++
    if (!isUninteresting(node)) this.#interesting++
    this.#queue.push(node)
  }

  #dequeue(): LogNode | undefined {
    const node = this.#queue.pop()
    if (!node) return undefined
    node.flags &= ~QUEUED
    if (!isUninteresting(node)) this.#interesting--
    return node
  }
}
