import { each, filtered } from '../stream/each.js'
import { CommitQueue } from './commit-queue.js'
import type { Commit, History } from './history.js'

const SEEN = 1
const QUEUED = 2
const THEIRS = 4
/** Steps taken after the walk seems over, in case dates are out of order. Git takes as many. */
const SLOP = 5

export interface Range {
  /** What the wants reach and the haves do not, newest first. */
  commits: Commit[]
  /** The parents of those that the haves do reach. */
  edges: Commit[]
}

export interface Bounds {
  /** Such a commit is left out, and the walk does not go past it. */
  isEnd?: (commit: Commit) => boolean
  /** Such a commit counts as one of the haves. */
  isHave?: (commit: Commit) => boolean
}

/**
 * `git rev-list wants --not haves`. Badly skewed dates can add commits that the haves reach, but
 * never lose one.
 */
export async function newCommits(
  history: History,
  wants: readonly Commit[],
  haves: readonly Commit[],
  { isEnd, isHave }: Bounds = {},
): Promise<Range> {
  const queue = new CommitQueue()
  const found: Commit[] = []
  let ours = 0

  function enqueue(commit: Commit): void {
    if (commit.flags & SEEN) return
    commit.flags |= SEEN | QUEUED
    if (!(commit.flags & THEIRS)) ours++
    queue.push(commit)
  }
  const markTheirs = (commits: readonly Commit[]): Promise<void> =>
    history.spread(commits, THEIRS, (commit) => {
      if (commit.flags & QUEUED) ours--
    })

  await each(history.commits(), history.pacer, (commit) => (commit.flags = 0))
  await markTheirs(haves)
  for (const commit of haves) enqueue(commit)
  for (const commit of wants) enqueue(commit)

  for (let slop = SLOP, commit; slop > 0 && (commit = queue.pop());) {
    if (isHave?.(commit)) await markTheirs([commit])
    commit.flags &= ~QUEUED
    if (commit.flags & THEIRS) {
      await markTheirs(commit.parents)
      for (const parent of commit.parents) if (await history.load(parent)) enqueue(parent)
      const mayMatter = (queue.newest?.time ?? 0) >= (found.at(-1)?.time ?? Infinity)
      slop = ours > 0 || mayMatter ? SLOP : slop - 1
      continue
    }
    ours--
    if (isEnd?.(commit)) continue
    found.push(commit)
    for (const parent of commit.parents) {
      if (await history.load(parent)) enqueue(parent)
      else if (!(parent.flags & THEIRS)) throw history.objects.missing(parent.object, 'commit')
    }
  }

  const commits = await filtered(found, history.pacer, (commit) => !(commit.flags & THEIRS))
  const edges = new Set<Commit>()
  await each(commits, history.pacer, ({ parents }) => {
    for (const parent of parents) if (parent.flags & THEIRS && parent.loaded) edges.add(parent)
  })
  return { commits, edges: [...edges] }
}
