import type { Repository } from '../store/repository.js'
import { ignore } from '../util/callbacks.js'
import { CommitQueue } from './commit-queue.js'
import { type CommitNode, type History, openHistory, type WalkOptions } from './history.js'

const SEEN = 1
/** The supposed ancestor reaches it, so no path to that ancestor leads through it. */
const BEHIND_TARGET = 2

/**
 * Whether moving a ref from `ancestor` to `descendant` is a fast-forward. Tags are peeled; what is
 * missing, or no commit, is nobody's ancestor.
 */
export async function isAncestor(
  repo: Repository,
  ancestor: string,
  descendant: string,
  options: WalkOptions = {},
): Promise<boolean> {
  return (await classifyUpdate(repo, ancestor, descendant, options)) === 'fast-forward'
}

/** How a ref would move between two objects. */
export async function classifyUpdate(
  repo: Repository,
  from: string,
  to: string,
  options: WalkOptions,
): Promise<'fast-forward' | 'diverged' | 'not-commits'> {
  const history = await openHistory(repo, options)
  const target = await history.find(from)
  const start = await history.find(to)
  if (!target || !start) return 'not-commits'
  return (await reaches(history, start, target)) ? 'fast-forward' : 'diverged'
}

/** Dates only order the search, and never end it. */
async function reaches(history: History, start: CommitNode, target: CommitNode): Promise<boolean> {
  if (target === start) return true

  const queue = new CommitQueue()
  const candidates = new Set<CommitNode>([start])
  start.flags = SEEN
  target.flags = SEEN | BEHIND_TARGET
  queue.push(start)
  queue.push(target)
  for (let commit = queue.pop(); commit && candidates.size > 0; commit = queue.pop()) {
    const isCandidate = candidates.delete(commit)
    for (const parent of commit.parents) {
      if (parent === target) return true
      if (!(parent.flags & SEEN) && (await history.load(parent))) {
        queue.push(parent)
        if (isCandidate && !(parent.flags & BEHIND_TARGET)) candidates.add(parent)
      }
      parent.flags |= SEEN
    }
    if (!isCandidate)
      await history.propagateFlag(commit.parents, BEHIND_TARGET, (behind) =>
        candidates.delete(behind),
      )
  }
  return false
}

/** The tips that are, or descend from, any of `ancestors`. No path goes past a `shallow` commit. */
export async function findDescendants(
  repo: Repository,
  tips: Iterable<string>,
  ancestors: Iterable<string>,
  options: WalkOptions & { shallow?: Iterable<string> } = {},
): Promise<Set<string>> {
  const history = await openHistory(repo, options, options.shallow)
  const starts = new Map<string, CommitNode>()
  const children = new Map<CommitNode, CommitNode[]>()
  for (const tip of tips) {
    const commit = await history.find(tip)
    if (!commit) continue
    starts.set(tip, commit)
    children.set(commit, [])
  }
  for (const commit of children.keys()) {
    await history.load(commit)
    for (const parent of commit.parents) {
      if (!children.get(parent)?.push(commit)) children.set(parent, [commit])
    }
  }
  await history.propagateFlag(
    await history.findAll(ancestors),
    SEEN,
    ignore,
    (commit) => children.get(commit) ?? [],
  )
  return new Set([...starts].filter(([, commit]) => commit.flags & SEEN).map(([tip]) => tip))
}
