import { each, filtered } from '../util/time-slicer.js'
import { Frontier, isUninteresting, SLOP } from './commit-queue.js'
import type { CommitNode, History } from './history.js'

export interface CommitRange {
  /** The commits that the wants reach and the haves do not, newest first. */
  commits: CommitNode[]
  /** The parents of `commits` that the haves reach. */
  edges: CommitNode[]
}

export interface RangeBounds {
  /** If true, the commit is left out, and the walk does not go past it. */
  isEnd?: (commit: CommitNode) => boolean
  /** If true, the commit counts as one of the haves. */
  isHave?: (commit: CommitNode) => boolean
}

/**
 * Lists commits as `git rev-list wants --not haves` does. With badly skewed dates the result can
 * include commits that the haves reach, but it never omits one that they do not.
 */
export async function commitRange(
  history: History,
  wants: readonly CommitNode[],
  haves: readonly CommitNode[],
  bounds: RangeBounds = {},
): Promise<CommitRange> {
  const frontier = new Frontier(history.slicer)
  await each(history.commits(), history.slicer, (commit) => (commit.flags = 0))
  await frontier.markUninteresting(haves)
  for (const commit of haves) frontier.add(commit)
  for (const commit of wants) frontier.add(commit)

  const found = await walkFrontier(history, frontier, bounds)
  const commits = await filtered(found, history.slicer, (commit) => !isUninteresting(commit))
  const edges = new Set<CommitNode>()
  await each(commits, history.slicer, ({ parents }) => {
    for (const parent of parents) if (isUninteresting(parent) && parent.loaded) edges.add(parent)
  })
  return { commits, edges: [...edges] }
}

/** Returns the commits that were interesting when visited. Some are marked uninteresting later. */
async function walkFrontier(
  history: History,
  frontier: Frontier,
  { isEnd, isHave }: RangeBounds,
): Promise<CommitNode[]> {
  const found: CommitNode[] = []
  let slop = SLOP
  for (let commit = frontier.pop(); commit; commit = frontier.pop()) {
    if (isHave?.(commit)) await frontier.markUninteresting([commit])
    if (isUninteresting(commit)) {
      await frontier.markUninteresting(commit.parents)
      for (const parent of commit.parents) if (await history.load(parent)) frontier.add(parent)
      slop = frontier.canChangeResult(found) ? SLOP : slop - 1
      if (slop === 0) break
    } else if (!isEnd?.(commit)) {
      found.push(commit)
      for (const parent of commit.parents) {
        if (await history.load(parent)) frontier.add(parent)
        else if (!isUninteresting(parent) && !history.allowsMissing)
          throw history.objects.missingError(parent.object, 'commit')
      }
    }
  }
  return found
}
