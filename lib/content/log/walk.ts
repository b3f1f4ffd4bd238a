// See git-rev-list(1), "Commit Limiting", and "Default mode" under "History Simplification".
//
// lib/revwalk finds sets of objects, from packs and commit-graphs. This walk is separate because it
// must keep git's order, simplify by path, and work where only `repo.objects` can be read.
import { Frontier, isUninteresting, SLOP } from '../../revwalk/commit-queue.js'
import type { TimeSlicer } from '../../util/time-slicer.js'
import type { CommitLoader, LogNode } from './commit-loader.js'

// Frontier uses the lower flags.
/** A commit that the caller excluded by name. */
const BOTTOM = 8
/** A commit that does not change the path. */
const TREESAME = 16

const isShown = (node: LogNode): boolean => !isUninteresting(node) && (node.flags & TREESAME) === 0
const isRelevant = (node: LogNode): boolean => !isUninteresting(node) || (node.flags & BOTTOM) !== 0

export class LogWalk {
  readonly #frontier: Frontier<LogNode>
  #queued = 0

  constructor(
    private readonly loader: CommitLoader,
    private readonly options: { path?: readonly string[]; firstParent: boolean },
    slicer: TimeSlicer,
  ) {
    this.#frontier = new Frontier(slicer)
  }

  /** Yields what `include` reaches and `exclude` does not, in git's order. All are loaded. */
  async *commits(include: LogNode[], exclude: LogNode[]): AsyncGenerator<LogNode> {
    for (const node of exclude) node.flags |= BOTTOM
    await this.#frontier.markUninteresting(exclude)
    for (const node of [...exclude, ...include]) this.#enqueue(node)
    if (exclude.length > 0) {
      yield* await this.#walkRange()
      return
    }
    for (let node = this.#frontier.pop(); node; node = this.#frontier.pop()) {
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
      const node = this.#frontier.pop()
      if (!node) break
      if (!isUninteresting(node)) {
        await this.#simplify(node)
        await this.#enqueueParents(node)
        found.push(node)
        continue
      }
      await this.#enqueueParents(node)
      slop = this.#frontier.canChangeResult(found) ? SLOP : slop - 1
    }
    return found.filter(isShown)
  }

  async #enqueueParents(node: LogNode): Promise<void> {
    node.data = undefined
    const isExcluded = isUninteresting(node)
    for (const parent of isExcluded ? node.parents : this.#followedParents(node)) {
      await this.loader.load(parent)
      if (isExcluded) await this.#frontier.markUninteresting([parent, ...parent.parents])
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

  /** Git orders commits of the same second by when they were first queued. */
  #enqueue(node: LogNode): void {
    node.sequence ||= ++this.#queued
    this.#frontier.add(node)
  }
}
