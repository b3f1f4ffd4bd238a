// Most pushes add a few commits on top of a ref. Seeing that spares a look at all the other refs.
import type { Repository } from '../store/repository.js'
import { filtered } from '../util/time-slicer.js'
import { type History, openHistory, type WalkOptions } from './history.js'

/** New commits within which the tips usually meet a ref. */
const MAX_PATH_COMMITS = 64
/** Fewer haves than this are soon read. */
const MIN_HAVES = 100

interface ShortPath {
  /** The known objects at which the paths end. */
  ends: number[]
  /** The commits and tags on the way there. */
  visited: number[]
}

/** The way from the wants to what is known, if every path ends soon. */
export async function findShortPath(
  history: History,
  want: readonly number[],
  known: ReadonlySet<number>,
): Promise<ShortPath | null> {
  const path: ShortPath = { ends: [], visited: [] }
  const seen = new Set(want)
  for (const start of seen) {
    if (seen.size > want.length + MAX_PATH_COMMITS) return null
    if (known.has(start)) {
      path.ends.push(start)
      continue
    }
    path.visited.push(start)
    const { object, type } = await history.peel(start)
    if (type !== 'commit') return null
    if (object !== start) {
      seen.add(object)
      continue
    }
    const { parents } = await history.mustLoad(history.commit(object))
    for (const parent of parents) seen.add(parent.object)
  }
  return path
}

/**
 * The haves that can matter to a pack of `want`. A few commits outside the largest pack are newer
 * than all that it holds, so no have in it reaches them. If that is wrong, they are only sent again.
 */
export async function relevantHaves(
  repo: Repository,
  want: readonly string[],
  have: readonly string[],
  options: WalkOptions,
): Promise<readonly string[]> {
  if (have.length < MIN_HAVES) return have
  const history = await openHistory(repo, options)
  const { objects, slicer } = history
  const isOld = (object: number): boolean => object < objects.mainCount
  const known = new Set(await history.numberAll(have))
  const path = await findShortPath(history, await history.numberAll(want), known)
  if (!path?.ends.length || path.visited.some(isOld)) return have
  const recent = await filtered(known, slicer, (object) => !isOld(object))
  return [...path.ends, ...recent].map((object) => objects.id(object))
}
