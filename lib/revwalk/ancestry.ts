import type { Repository } from '../store/repository.js'
import { ignore } from '../util/callbacks.js'
import { CommitQueue, propagateFlag } from './commit-queue.js'
import { type CommitNode, type History, openHistory, type WalkOptions } from './history.js'

const SEEN = 1
/** The commit is the target or one of its ancestors, so the search need not pass through it. */
const BEHIND_TARGET = 2

/**
 * Whether moving a ref from `ancestor` to `descendant` is a fast-forward. Tags are peeled. False if
 * either is missing or is not a commit.
 */
export async function isAncestor(
  repo: Repository,
  ancestor: string,
  descendant: string,
  options: WalkOptions = {},
): Promise<boolean> {
  return (await classifyUpdate(repo, ancestor, descendant, options)) === 'fast-forward'
}

/** Returns the kind of update that moves a ref from one object to another. Tags are peeled. */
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

/** Whether `start` reaches `target`. Dates only order the search, so skewed ones do no harm. */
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
      await propagateFlag(history.slicer, commit.parents, BEHIND_TARGET, (behind) =>
        candidates.delete(behind),
      )
  }
  return false
}

/** Returns the tips that are, or descend from, any of `ancestors`. Stops at `shallow` commits. */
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
  await propagateFlag(
    history.slicer,
    await history.findAll(ancestors),
    SEEN,
    ignore,
    (commit) => children.get(commit) ?? [],
  )
  return new Set([...starts].filter(([, commit]) => commit.flags & SEEN).map(([tip]) => tip))
}
