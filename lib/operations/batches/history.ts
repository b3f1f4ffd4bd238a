// Orders a history so that it can be cut anywhere.
import { commitRange } from '../../revwalk/commit-range.js'
import {
  type CommitNode,
  type History,
  openHistory,
  type WalkOptions,
} from '../../revwalk/history.js'
import type { Repository } from '../../store/repository.js'

/** An object at which a batch can end. */
export interface Checkpoint {
  id: string
  parents: readonly string[]
}

/** Lists the commits that the wants reach and the haves do not, each after its parents. */
export async function commitsOldestFirst(
  repo: Repository,
  { want, have, shallow }: Record<'want' | 'have' | 'shallow', Iterable<string>>,
  options: WalkOptions,
): Promise<Checkpoint[]> {
  const history = await openHistory(repo, options, shallow)
  const wants = await history.findAll(want)
  const { commits } = await commitRange(history, wants, await history.findAll(have))
  return parentsFirst(history, wants, new Set(commits))
}

/** Depth first, so that each line of history is listed in one run, and a batch has few tips. */
async function parentsFirst(
  { objects, slicer }: History,
  tips: readonly CommitNode[],
  unvisited: Set<CommitNode>,
): Promise<Checkpoint[]> {
  const idOf = (commit: CommitNode): string => objects.id(commit.object)
  const sorted: Checkpoint[] = []
  for (const tip of tips) {
    const path = unvisited.delete(tip) ? [tip] : []
    for (let commit = path.at(-1); commit; commit = path.at(-1)) {
      if (slicer.due) await slicer.yield()
      const next = commit.parents.find((parent) => unvisited.has(parent))
      if (next) {
        unvisited.delete(next)
        path.push(next)
      } else {
        sorted.push({ id: idOf(commit), parents: commit.parents.map(idOf) })
        path.pop()
      }
    }
  }
  return sorted
}

/** The fewest ids that reach the whole batch, whose parents must come before their children. */
export function tipsOf(batch: readonly Checkpoint[]): string[] {
  const tips = new Set<string>()
  for (const { id, parents } of batch) {
    for (const parent of parents) tips.delete(parent)
    tips.add(id)
  }
  return [...tips]
}
