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
 * Those of `ids`, of any type, that are missing or that no tip reaches. Tips are read only as
 * needed, so the likeliest should come first.
 */
export async function findUnreachable(
  repo: Repository,
  ids: Iterable<string>,
  tips: Ids,
  options: WalkOptions = {},
): Promise<string[]> {
  const history = await openHistory(repo, options)
  const { objects } = history
  const search = new CommitSearch(history)
  const asked = [...ids]
  const unreachable = new Set<number>()
  const contents = new Set<number>()
  const commits: CommitNode[] = []
  for (const id of asked) {
    const object = objects.numberOf(id)
    const type = await objects.type(object)
    if (!type) unreachable.add(object)
    else if (type === 'tree' || type === 'blob') contents.add(object)
    else search.sought.add(object)
    if (type === 'commit') commits.push(await history.mustLoad(history.commit(object)))
    if (history.slicer.due) await history.slicer.yield()
  }

  // Dates suggest where to stop at first. What is not found by then is looked for everywhere.
  const oldest = commits.reduce((time, commit) => Math.min(time, commit.time), Infinity)
  const starts: number[] = []
  let tried = 0
  for await (const id of search.sought.size + contents.size > 0 ? tips : []) {
    const start = objects.numberOf(id)
    const { object, type, tags } = await history.peel(start)
    if (!type) continue
    starts.push(start)
    for (const met of [...tags, object]) search.sought.delete(met)
    contents.delete(object)
    if (type === 'commit') {
      const commit = await history.mustLoad(history.commit(object))
      search.add(commit)
      await search.run(oldest)
      if (contents.size > 0 && ++tried <= LIKELY_TIPS) {
        const found = tried === 1 ? commits.filter((met) => met.flags & SEEN) : []
        await strike(contents, history, [commit, ...found])
      }
    }
    if (search.sought.size + contents.size === 0) break
  }
  if (commits.some((commit) => search.sought.has(commit.object))) await search.run(-Infinity)
  for (const object of search.sought) unreachable.add(object)

  if (contents.size > 0) {
    const selection = await selectObjects(history, { want: starts })
    for (const object of contents) if (!selection.has(object)) unreachable.add(object)
  }
  return asked.filter((id) => unreachable.has(objects.numberOf(id)))
}

/** Removes from `sought` what the trees of the commits hold. */
async function strike(sought: Set<number>, history: History, commits: CommitNode[]): Promise<void> {
  const selection = new ObjectSelection(history.objects)
  await walkTrees(history, selection, { interesting: commits.map((commit) => commit.tree) })
  for (const object of sought) if (selection.has(object)) sought.delete(object)
}

class CommitSearch {
  readonly sought = new Set<number>()
  readonly #queue = new CommitQueue()

  constructor(private readonly history: History) {}

  add(commit: CommitNode): void {
    if (commit.flags & SEEN) return
    commit.flags |= SEEN
    this.sought.delete(commit.object)
    this.#queue.push(commit)
  }

  /** Goes on until nothing is sought, or only commits older than `time` are left. */
  async run(time: number): Promise<void> {
    for (let commit; this.sought.size > 0 && (commit = this.#queue.newest);) {
      if (commit.time < time) return
      this.#queue.pop()
      for (const parent of commit.parents) if (await this.history.load(parent)) this.add(parent)
    }
  }
}
