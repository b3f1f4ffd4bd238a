// Most pushes add a few commits on top of a ref. In that case the other refs need not be read.
import type { Repository } from '../store/repository.js'
import { filtered } from '../util/time-slicer.js'
import { type History, openHistory, type WalkOptions } from './history.js'

/** The search for a short path stops after this many commits. */
const MAX_PATH_COMMITS = 64
/** With fewer haves than this, reading them all is fast enough. */
const MIN_HAVES = 100

interface ShortPath {
  /** The known objects at which the paths end. */
  ends: number[]
  /** The commits and tags on the paths, without the ends. */
  visited: number[]
}

/** Walks from the wants to `known` objects. Null if that takes too many steps, or finds no commit. */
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
 * Returns the haves that can affect a pack of `want`. If the wants add only a few commits, all
 * outside the largest pack, those are assumed to be newer than that pack, so its haves cannot reach
 * them and are left out. A wrong assumption only sends objects that the receiver already has.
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
