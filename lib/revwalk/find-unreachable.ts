import type { ObjectType } from '../object/id.js'
import type { Repository } from '../store/repository.js'
import { CommitQueue } from './commit-queue.js'
import {
  type CommitNode,
  type History,
  type Ids,
  openHistory,
  type WalkOptions,
} from './history.js'
import { selectObjects } from './select-objects.js'
import { ObjectSelection } from './selection.js'
import { walkTrees } from './tree-walk.js'

const SEEN = 1
/** Trees and blobs are first looked for in the commits among the ids, and in this many tips. */
const LIKELY_TIPS = 4

/**
 * Returns those of `ids`, of any type, that are missing or that no tip reaches. Tips are read only
 * as needed, so the likeliest should come first. With `trustsDates`, history older than the commits
 * among `ids` is not searched for them, so skewed dates can add reachable commits to the result.
 */
export async function findUnreachable(
  repo: Repository,
  ids: Iterable<string>,
  tips: Ids,
  options: WalkOptions & { trustsDates?: boolean } = {},
): Promise<string[]> {
  const history = await openHistory(repo, options)
  const { objects } = history
  const requested = [...ids]
  const search = new ObjectSearch(history)
  const missing = new Set<number>()
  for (const id of requested) {
    const object = objects.numberOf(id)
    const type = await objects.type(object)
    if (type) await search.addTarget(object, type)
    else missing.add(object)
    if (history.slicer.due) await history.slicer.yield()
  }
  for await (const id of search.isDone() ? [] : tips) {
    await search.searchNear(objects.numberOf(id))
    if (search.isDone()) break
  }
  const unreachable = new Set([...missing, ...(await search.finish(options.trustsDates))])
  return requested.filter((id) => unreachable.has(objects.numberOf(id)))
}

/** Searches for target objects: first near each tip, then in all the history of those tips. */
class ObjectSearch {
  /** These two hold the targets that are not found yet. */
  readonly #commitsAndTags = new Set<number>()
  readonly #treesAndBlobs = new Set<number>()
  readonly #targetCommits: CommitNode[] = []
  #oldestTarget = Infinity
  readonly #tips: number[] = []
  #tipTreesSearched = 0
  readonly #queue = new CommitQueue()

  constructor(private readonly history: History) {}

  isDone(): boolean {
    return this.#commitsAndTags.size + this.#treesAndBlobs.size === 0
  }

  async addTarget(object: number, type: ObjectType): Promise<void> {
    if (type === 'tree' || type === 'blob') this.#treesAndBlobs.add(object)
    else this.#commitsAndTags.add(object)
    if (type !== 'commit') return
    const commit = await this.history.mustLoad(this.history.commit(object))
    this.#targetCommits.push(commit)
    this.#oldestTarget = Math.min(this.#oldestTarget, commit.time)
  }

  /** Searches a tip's history back to the date of the oldest target, and the first tips' trees. */
  async searchNear(tip: number): Promise<void> {
    const { history } = this
    const { object, type, tags } = await history.peel(tip)
    if (!type) return
    this.#tips.push(tip)
    for (const found of [...tags, object]) this.#commitsAndTags.delete(found)
    this.#treesAndBlobs.delete(object)
    if (type !== 'commit') return

    const commit = await history.mustLoad(history.commit(object))
    this.#enqueue(commit)
    await this.#walkBackTo(this.#oldestTarget)
    if (this.#treesAndBlobs.size === 0 || this.#tipTreesSearched === LIKELY_TIPS) return
    const targets = this.#tipTreesSearched === 0 ? this.#targetCommits : []
    this.#tipTreesSearched++
    const commits = [commit, ...targets.filter(({ flags }) => flags & SEEN)]
    const selection = new ObjectSelection(history.objects)
    await walkTrees(history, selection, { interesting: commits.map(({ tree }) => tree) })
    this.#markFound(selection)
  }

  /** Searches the rest of history, since dates can be skewed. Returns the targets not found. */
  async finish(trustsDates = false): Promise<number[]> {
    if (
      !trustsDates &&
      this.#targetCommits.some(({ object }) => this.#commitsAndTags.has(object))
    ) {
      await this.#walkBackTo(-Infinity)
    }
    if (this.#treesAndBlobs.size > 0) {
      this.#markFound(await selectObjects(this.history, { want: this.#tips }))
    }
    return [...this.#commitsAndTags, ...this.#treesAndBlobs]
  }

  #markFound(selection: ObjectSelection): void {
    for (const object of this.#treesAndBlobs) {
      if (selection.has(object)) this.#treesAndBlobs.delete(object)
    }
  }

  #enqueue(commit: CommitNode): void {
    if (commit.flags & SEEN) return
    commit.flags |= SEEN
    this.#commitsAndTags.delete(commit.object)
    this.#queue.push(commit)
  }

  /** Walks until every commit and tag is found, or only commits older than `time` are queued. */
  async #walkBackTo(time: number): Promise<void> {
    while (this.#commitsAndTags.size > 0) {
      const commit = this.#queue.newest
      if (!commit || commit.time < time) return
      this.#queue.pop()
      for (const parent of commit.parents)
        if (await this.history.load(parent)) this.#enqueue(parent)
    }
  }
}
