import { each, filtered } from '../util/each.js'
import { Frontier, isTheirs } from './frontier.js'
import type { Commit, History } from './history.js'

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
  const frontier = new Frontier(history)
  const found: Commit[] = []
  await each(history.commits(), history.pacer, (commit) => (commit.flags = 0))
  await frontier.markTheirs(haves)
  for (const commit of haves) frontier.add(commit)
  for (const commit of wants) frontier.add(commit)

  for (let slop = SLOP, commit; slop > 0 && (commit = frontier.pop());) {
    if (isHave?.(commit)) await frontier.markTheirs([commit])
    if (isTheirs(commit)) {
      await frontier.markTheirs(commit.parents)
      for (const parent of commit.parents) if (await history.load(parent)) frontier.add(parent)
      const mayMatter = (frontier.newest?.time ?? 0) >= (found.at(-1)?.time ?? Infinity)
      slop = frontier.ours > 0 || mayMatter ? SLOP : slop - 1
      continue
    }
    if (isEnd?.(commit)) continue
    found.push(commit)
    for (const parent of commit.parents) {
      if (await history.load(parent)) frontier.add(parent)
      else if (!isTheirs(parent)) throw history.objects.missing(parent.object, 'commit')
    }
  }

  const commits = await filtered(found, history.pacer, (commit) => !isTheirs(commit))
  const edges = new Set<Commit>()
  await each(commits, history.pacer, ({ parents }) => {
    for (const parent of parents) if (isTheirs(parent) && parent.loaded) edges.add(parent)
  })
  return { commits, edges: [...edges] }
}
