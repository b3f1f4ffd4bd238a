// See gitprotocol-v2(5), "fetch": deepen, deepen-relative, deepen-since and deepen-not.
import { GitError } from '../errors.js'
import { INFINITE_DEPTH } from '../limits.js'
import type { Repository } from '../store/repository.js'
import { each } from '../util/time-slicer.js'
import { commitRange } from './commit-range.js'
import { findUnreachable } from './find-unreachable.js'
import {
  type CommitNode,
  type History,
  type Ids,
  openHistory,
  type WalkOptions,
} from './history.js'

export interface DeepenOptions extends WalkOptions {
  want: readonly string[]
  /** The client's shallow commits. */
  shallow?: Iterable<string>
  /** The number of commits to include from each want. */
  depth?: number
  /** Adds `depth` to the depth of the client's shallow commit that is nearest to a want. */
  relative?: boolean
  /** Leaves out commits older than this, in seconds since 1970. */
  since?: number
  /** Leaves out what these ids reach. */
  not?: readonly string[]
  /** The refs visible to the client. History that neither they nor the wants reach is not sent. */
  tips?: Ids
  /** No ref is hidden, so an infinite depth also unshallows commits that no ref reaches any more. */
  isUnrestricted?: boolean
}

/** How a client's shallow boundary changes. */
export interface DeepenResult {
  shallow: readonly string[]
  unshallow: readonly string[]
}

interface Boundary {
  /** The commits to send without their parents. */
  shallow: CommitNode[]
  /** The commits to send with their parents. */
  inside: Set<CommitNode>
}

/** Returns the ids for the `shallow` and `unshallow` lines of the response to a deepen request. */
export async function deepen(repo: Repository, options: DeepenOptions): Promise<DeepenResult> {
  const { want, depth, since, not = [] } = options
  if (depth && (since !== undefined || not.length > 0)) {
    throw new GitError('INVALID_ARGUMENT', 'deepen cannot be used with deepen-since or deepen-not')
  }
  const history = await openHistory(repo, options)
  const idOf = (commit: CommitNode): string => history.objects.id(commit.object)
  const clientShallows = new Set(await history.findAll(options.shallow ?? []))

  async function visibleShallows(): Promise<CommitNode[]> {
    async function* tips(): AsyncGenerator<string> {
      yield* want
      yield* options.tips ?? []
    }
    const hidden = new Set(
      await findUnreachable(repo, [...clientShallows].map(idOf), tips(), options),
    )
    return [...clientShallows].filter((commit) => !hidden.has(idOf(commit)))
  }

  let boundary: Boundary
  if (!depth) {
    boundary = await boundaryByRange(
      history,
      await history.findAll(want),
      await history.findAll(not),
      since,
    )
  } else if (depth >= INFINITE_DEPTH && !history.hasShallow) {
    boundary = {
      shallow: [],
      inside: options.isUnrestricted ? clientShallows : new Set(await visibleShallows()),
    }
  } else {
    // Counting from each shallow commit instead could cut history that the client already has.
    const wants = await history.findAll(want)
    const currentDepth = options.relative ? await depthOfNearest(history, wants, clientShallows) : 0
    if (currentDepth === null) return { shallow: [], unshallow: [] }
    boundary = await boundaryByDepth(history, wants, currentDepth + depth)
  }
  return {
    shallow: boundary.shallow.filter((commit) => !clientShallows.has(commit)).map(idOf),
    unshallow: [...clientShallows].filter((commit) => boundary.inside.has(commit)).map(idOf),
  }
}

/** The commits that `starts` reach, grouped by their least depth. The first group has depth 1. */
async function* levels(history: History, starts: CommitNode[]): AsyncGenerator<CommitNode[]> {
  const seen = new Set(starts)
  for (let level = [...seen]; level.length > 0;) {
    for (const commit of level) await history.mustLoad(commit)
    yield level
    const next: CommitNode[] = []
    await each(level, history.slicer, ({ parents }) => {
      for (const parent of parents) {
        if (!seen.has(parent)) next.push(parent)
        seen.add(parent)
      }
    })
    level = next
  }
}

/** The least depth of any of `targets`, or null if `starts` reach none of them. */
async function depthOfNearest(
  history: History,
  starts: CommitNode[],
  targets: Set<CommitNode>,
): Promise<number | null> {
  if (targets.size === 0) return null
  let depth = 1
  for await (const level of levels(history, starts)) {
    if (level.some((commit) => targets.has(commit))) return depth
    depth++
  }
  return null
}

async function boundaryByDepth(
  history: History,
  starts: CommitNode[],
  depth: number,
): Promise<Boundary> {
  const boundary: Boundary = { shallow: [], inside: new Set() }
  let remaining = depth
  for await (const level of levels(history, starts)) {
    remaining--
    await each(level, history.slicer, (commit) => {
      if (remaining <= 0 || history.isShallow(commit)) boundary.shallow.push(commit)
      else boundary.inside.add(commit)
    })
    if (remaining <= 0) break
  }
  return boundary
}

async function boundaryByRange(
  history: History,
  wants: CommitNode[],
  not: CommitNode[],
  since = 0,
): Promise<Boundary> {
  const isOld = (commit: CommitNode): boolean => commit.time < since
  // Given both, git also leaves out the ancestors of old commits that have later dates.
  const bounds = not.length > 0 ? { isHave: isOld } : { isEnd: isOld }
  const { commits } = await commitRange(history, wants, not, bounds)
  if (commits.length === 0) {
    throw new GitError(
      'INVALID_ARGUMENT',
      'no commits selected for shallow requests; choose an earlier date, or exclude less',
    )
  }
  const inside = new Set<CommitNode>()
  const boundary: CommitNode[] = []
  await each(commits, history.slicer, (commit) => inside.add(commit))
  await each(commits, history.slicer, (commit) => {
    const hasAllParents = commit.parents.every((parent) => inside.has(parent))
    if (!hasAllParents || history.isShallow(commit)) boundary.push(commit)
  })
  for (const commit of boundary) inside.delete(commit)
  return { shallow: boundary, inside }
}
