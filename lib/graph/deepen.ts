import { GitError } from '../errors.js'
import type { Repository } from '../store/repository.js'
import { each } from '../stream/each.js'
import { INFINITE_DEPTH } from '../wire/fetch-request.js'
import { type Commit, type History, type Ids, openHistory } from './history.js'
import type { WalkOptions } from './walk-options.js'
import { newCommits } from './new-commits.js'
import { findUnreachable } from './reachable.js'

export interface DeepenOptions extends WalkOptions {
  want: readonly string[]
  /** The client's shallow commits. */
  shallow?: Iterable<string>
  depth?: number
  /** Counts `depth` from the client's shallow commits, rather than from the wants. */
  relative?: boolean
  /** Leaves out commits older than this, in seconds since 1970. */
  since?: number
  /** Leaves out what these ids reach. */
  not?: readonly string[]
  /** What the client may see besides its wants. History behind any other commit stays hidden. */
  tips?: Ids
  /** Nothing is hidden, so an infinite depth also completes history that no ref reaches any more. */
  showsAll?: boolean
}

/** How a client's shallow boundary changes. */
export interface Deepening {
  shallow: readonly string[]
  unshallow: readonly string[]
}

interface Cut {
  /** The commits to be sent without their parents, and those to be sent with them. */
  boundary: Commit[]
  inside: Set<Commit>
}

/** The `shallow` and `unshallow` lines that answer a request to deepen. */
export async function deepen(repo: Repository, options: DeepenOptions): Promise<Deepening> {
  const { want, depth, since, not = [] } = options
  if (depth && (since !== undefined || not.length > 0)) {
    throw new GitError('INVALID_ARGUMENT', 'deepen cannot be used with deepen-since or deepen-not')
  }
  const history = await openHistory(repo, options)
  const idOf = (commit: Commit): string => history.objects.id(commit.object)
  const theirs = new Set(await history.findAll(options.shallow ?? []))

  async function visibleShallows(): Promise<Commit[]> {
    async function* tips(): AsyncGenerator<string> {
      yield* want
      yield* options.tips ?? []
    }
    const hidden = new Set(await findUnreachable(repo, [...theirs].map(idOf), tips(), options))
    return [...theirs].filter((commit) => !hidden.has(idOf(commit)))
  }

  let cut: Cut
  if (!depth) {
    cut = await cutByRange(history, await history.findAll(want), await history.findAll(not), since)
  } else if (depth >= INFINITE_DEPTH && !history.hasShallow) {
    cut = { boundary: [], inside: options.showsAll ? theirs : new Set(await visibleShallows()) }
  } else if (options.relative) {
    cut = await cutByDepth(history, await visibleShallows(), depth + 1)
  } else {
    cut = await cutByDepth(history, await history.findAll(want), depth)
  }
  return {
    shallow: cut.boundary.filter((commit) => !theirs.has(commit)).map(idOf),
    unshallow: [...theirs].filter((commit) => cut.inside.has(commit)).map(idOf),
  }
}

async function cutByDepth(history: History, starts: Commit[], depth: number): Promise<Cut> {
  const cut: Cut = { boundary: [], inside: new Set() }
  const seen = new Set(starts)
  for (let level = [...seen], left = depth; level.length > 0; left--) {
    const next: Commit[] = []
    for (const commit of level) {
      await history.require(commit)
      if (left <= 1 || history.isShallow(commit)) {
        cut.boundary.push(commit)
        continue
      }
      cut.inside.add(commit)
      for (const parent of commit.parents) {
        if (!seen.has(parent)) next.push(parent)
        seen.add(parent)
      }
    }
    level = next
  }
  return cut
}

async function cutByRange(
  history: History,
  wants: Commit[],
  not: Commit[],
  since = 0,
): Promise<Cut> {
  const isOld = (commit: Commit): boolean => commit.time < since
  // Given both, git also leaves out the ancestors of old commits that have later dates.
  const bounds = not.length > 0 ? { isHave: isOld } : { isEnd: isOld }
  const { commits } = await newCommits(history, wants, not, bounds)
  if (commits.length === 0) {
    throw new GitError(
      'INVALID_ARGUMENT',
      'no commits selected for shallow requests; choose an earlier date, or exclude less',
    )
  }
  const inside = new Set<Commit>()
  const boundary: Commit[] = []
  await each(commits, history.pacer, (commit) => inside.add(commit))
  await each(commits, history.pacer, (commit) => {
    const isWhole = commit.parents.every((parent) => inside.has(parent))
    if (!isWhole || history.isShallow(commit)) boundary.push(commit)
  })
  for (const commit of boundary) inside.delete(commit)
  return { boundary, inside }
}
