// The connectivity check: before a ref is updated, every object that it will reach must exist.
import { GitError } from '../errors.js'
import type { PackLinks } from '../pack/indexer/link-table.js'
import type { Repository } from '../store/repository.js'
import { type History, type Ids, openHistory, refTips, type WalkOptions } from './history.js'
import { findShortPath } from './relevant-haves.js'
import { selectByWalk, selectObjects } from './select-objects.js'
import { ObjectSelection } from './selection.js'

export interface ConnectivityOptions extends WalkOptions {
  /** Ids that are assumed to be connected. The default is HEAD and every ref. */
  known?: Ids
  /** Commits that may lack their parents, besides the repository's own shallow ones. */
  shallow?: Iterable<string>
  /** Shallow commits whose parents must now exist. A failure is listed under such a commit. */
  unshallow?: Iterable<string>
  /** The result of `indexPack` for the pack that contained the tips. */
  pack?: { links?: PackLinks }
}

/** Returns the tips that reach a missing or malformed object, each with the error. */
export async function findDisconnected(
  repo: Repository,
  tips: Iterable<string>,
  options: ConnectivityOptions = {},
): Promise<Map<string, GitError>> {
  const history = await openHistory(repo, options, options.shallow)
  const starts = await findStarts(history, tips, options)
  const failures = new Map<string, GitError>()
  if (starts.size === 0) return failures

  const known = new Set<number>()
  for await (const id of options.known ?? refTips(repo)) {
    known.add(history.objects.numberOf(id))
    if (history.slicer.due) await history.slicer.yield()
  }

  // Checks all tips together, and bisects on failure, so one bad tip among many costs few walks.
  const groups = [[...starts]]
  for (let group = groups.pop(); group; group = groups.pop()) {
    const want = group.flatMap(([, numbers]) => numbers).filter((object) => !known.has(object))
    try {
      await checkConnected(history, want, known, options.pack?.links)
      for (const object of want) known.add(object)
    } catch (error) {
      if (!isConnectivityError(error)) throw error
      const half = group.length >> 1
      if (half === 0) failures.set(group[0][0], error)
      else groups.push(group.slice(half), group.slice(0, half))
    }
  }
  return failures
}

/**
 * Maps each id that needs a check to the objects to walk from: a tip itself, or the parents of a
 * commit in `unshallow`. Objects in a self-contained pack or in a promisor pack need no walk.
 */
async function findStarts(
  history: History,
  tips: Iterable<string>,
  options: ConnectivityOptions,
): Promise<Map<string, number[]>> {
  const { objects } = history
  const links = options.pack?.links
  const selfContained = links && isSelfContained(history, links) ? links : undefined
  const promised = objects.packs.filter((pack) => pack.promisor)
  const needsNoWalk = (id: string): boolean =>
    Boolean(selfContained?.typeOf(id)) ||
    promised.some(({ reader }) => reader.index.findHex(id) >= 0)

  const starts = new Map<string, number[]>()
  const numberAll = (ids: string[]): number[] =>
    ids.filter((id) => !needsNoWalk(id)).map((id) => objects.numberOf(id))
  for (const tip of tips) {
    if (!needsNoWalk(tip)) starts.set(tip, [objects.numberOf(tip)])
    if (history.slicer.due) await history.slicer.yield()
  }
  for (const id of options.unshallow ?? []) {
    starts.set(id, [...(starts.get(id) ?? []), ...numberAll(await history.storedParents(id))])
  }
  return starts
}

function isConnectivityError(error: unknown): error is GitError {
  return error instanceof GitError && ['MISSING_OBJECT', 'INVALID_OBJECT'].includes(error.code)
}

/** Whether no link leaves the pack, as after a clone. */
function isSelfContained(history: History, links: PackLinks): boolean {
  if (!links.externalObjects()[Symbol.iterator]().next().done) return false
  for (const { commit } of links.missingParents()) {
    if (!history.isShallow(history.commit(history.objects.numberOf(commit)))) return false
  }
  return true
}

/** Throws `MISSING_OBJECT` or `INVALID_OBJECT` unless all that `want` reaches exists. */
async function checkConnected(
  history: History,
  want: number[],
  known: ReadonlySet<number>,
  links?: PackLinks,
): Promise<void> {
  const { objects, slicer } = history
  const selection = new ObjectSelection(objects)
  const have = (await findShortPath(history, want, known))?.ends ?? [...known]
  await selectByWalk(history, selection, { want, have })

  let promised: ObjectSelection | undefined
  for (const object of selection.toSend.objects) {
    if (slicer.due) await slicer.yield()
    if (selection.type(object) === 'blob') {
      // The walk does not read blobs, so their types are checked here.
      const type = links?.typeOf(objects.id(object)) ?? (await objects.type(object))
      if (type === 'blob') continue
      if (type) throw objects.wrongTypeError(object, 'blob')
    } else if (await objects.has(object)) continue
    if (objects.packs.some((pack) => pack.promisor)) {
      // A partial clone may lack anything that its refs, or objects from its remote, reach.
      promised ??= await selectObjects(history, {
        want: [...known, ...selection.toSend.objects.filter((other) => isPromised(history, other))],
      })
      if (promised.has(object)) continue
    }
    throw objects.missingError(object, selection.type(object))
  }
}

function isPromised({ objects }: History, object: number): boolean {
  const { bytes, at } = objects.idAt(object)
  return objects.packs.some(({ promisor, reader }) => promisor && reader.index.find(bytes, at) >= 0)
}
