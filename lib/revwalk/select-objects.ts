import type { ObjectType } from '../object/id.js'
import { each } from '../util/time-slicer.js'
import { selectByBitmap, storedBitmap } from './bitmap-walk.js'
import { commitRange } from './commit-range.js'
import type { CommitNode, History } from './history.js'
import { addCachedSelection, cacheSelection } from './selection-cache.js'
import { ObjectSelection } from './selection.js'
import { walkTrees } from './tree-walk.js'

export interface SelectionRequest {
  want: readonly number[]
  /** Haves that the repository lacks are ignored. */
  have?: readonly number[]
  /** Trees and blobs at this depth and below are left out. */
  treeDepth?: number
  /** False if the caller drops the blobs that trees name, so that they need not be selected. */
  needsBlobs?: boolean
}

/** Selects what the wants reach and the haves do not. It does not check that blobs exist. */
export async function selectObjects(
  history: History,
  request: SelectionRequest,
  selection = new ObjectSelection(history.objects),
): Promise<ObjectSelection> {
  const { want, have = [], treeDepth = Infinity, needsBlobs = true } = request
  // A bitmap or a cached selection supplies most objects of a clone, and the walk adds the rest.
  // Neither knows the depths of objects, but a bitmap knows their types.
  const isClone = have.length === 0 && !history.hasShallow
  const suitsBitmap = isClone && (treeDepth === 0 || treeDepth === Infinity)
  const bitmap = suitsBitmap ? await storedBitmap(history) : undefined
  if (bitmap) await selectByBitmap(history, selection, want, bitmap, neededTypes(request))
  if (bitmap || !isClone || treeDepth !== Infinity) {
    await selectByWalk(history, selection, request)
    return selection
  }

  const tips = await addCachedSelection(history, selection, want, needsBlobs)
  const known = selection.toSend.length
  await selectByWalk(history, selection, request)
  if (selection.toSend.length > known) await cacheSelection(history, selection, tips, needsBlobs)
  return selection
}

function neededTypes({ treeDepth, needsBlobs = true }: SelectionRequest): ObjectType[] {
  if (treeDepth === 0) return ['commit']
  return needsBlobs ? ['commit', 'tree', 'blob'] : ['commit', 'tree']
}

/** Walks commits and trees. Any object already selected must have all that it reaches selected. */
export async function selectByWalk(
  history: History,
  selection: ObjectSelection,
  { want, have = [], treeDepth, needsBlobs }: SelectionRequest,
): Promise<void> {
  const { commits: haves, trees: uninteresting } = await addHaves(history, selection, have)
  const { commits: wants, trees: wanted } = await addWants(history, selection, want)

  const isEnd = (commit: CommitNode): boolean => selection.has(commit.object)
  const { commits, edges } = await commitRange(history, wants, haves, { isEnd })
  const interesting: number[] = []
  await each(commits, history.slicer, ({ object, tree }) => {
    selection.add(object, 'commit')
    interesting.push(tree)
  })
  // In a shallow history the new commits may have no parents, so compare with the haves' trees too.
  for (const commit of history.hasShallow ? edges.concat(haves) : edges) {
    selection.addUninteresting(commit.object, 'commit')
    uninteresting.push(commit.tree)
  }
  await walkTrees(history, selection, {
    interesting,
    wanted,
    uninteresting,
    depth: treeDepth,
    needsBlobs,
  })
  selection.removeExcluded()
}

/** The commits and trees at which one side of a walk starts. */
interface Starts {
  commits: CommitNode[]
  trees: number[]
}

/** Peels the haves, and marks them and their tags as uninteresting. */
async function addHaves(
  history: History,
  selection: ObjectSelection,
  have: readonly number[],
): Promise<Starts> {
  const starts: Starts = { commits: [], trees: [] }
  for (const start of have) {
    const { object, type, tags } = await history.peel(start)
    if (!type) continue
    for (const tag of tags) selection.addUninteresting(tag, 'tag')
    selection.addUninteresting(object, type)
    if (type === 'commit') starts.commits.push(await history.mustLoad(history.commit(object)))
    if (type === 'tree') starts.trees.push(object)
  }
  return starts
}

/** Peels the wants, and selects the tags, trees and blobs among them. The walk adds the commits. */
async function addWants(
  history: History,
  selection: ObjectSelection,
  want: readonly number[],
): Promise<Starts> {
  const starts: Starts = { commits: [], trees: [] }
  for (const start of want) {
    if (selection.has(start) || selection.isUninteresting(start)) continue
    const { object, type, tags } = await history.peel(start, (other) =>
      selection.has(other) ? selection.type(other) : undefined,
    )
    if (!type && !history.allowsMissing) throw history.objects.missingError(object)
    for (const tag of tags) selection.add(tag, 'tag')
    if (!type || selection.has(object)) continue
    if (type === 'commit') starts.commits.push(await history.mustLoad(history.commit(object)))
    else if (selection.add(object, type) && type === 'tree') starts.trees.push(object)
  }
  return starts
}
