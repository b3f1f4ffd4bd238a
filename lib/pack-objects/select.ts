import { MiB } from '../limits.js'
import { noFilter, type ObjectFilter, parseFilter } from '../revwalk/filter.js'
import { type History, openHistory } from '../revwalk/history.js'
import { selectObjects } from '../revwalk/select-objects.js'
import { ObjectSelection } from '../revwalk/selection.js'
import { findPatternFiles, selectSparsely } from '../revwalk/sparse.js'
import type { Repository } from '../store/repository.js'
import { each } from '../util/time-slicer.js'
import type { PackObjectsOptions } from './options.js'

/** A loose object that the walk reads is needed twice more: for its size, and for the delta search. */
const KEPT_LOOSE_BYTES = 24 * MiB

/** Decides which objects go into a pack. */
export async function selectForPack(
  repo: Repository,
  options: PackObjectsOptions,
  onStart: (selection: ObjectSelection) => void,
): Promise<ObjectSelection> {
  const shallow = [...(options.shallow ?? []), ...(options.deepen?.shallow ?? [])]
  const history = await openHistory(repo, options, shallow)
  const { objects, limits, slicer } = history
  const filter = options.filter === undefined ? noFilter : parseFilter(options.filter, limits)

  objects.keepLoose(KEPT_LOOSE_BYTES)
  const selection = new ObjectSelection(objects)
  onStart(selection)
  if (options.objects) {
    for (const object of await history.numberAll(options.objects)) {
      const type = await objects.type(object)
      if (!type) throw objects.missingError(object)
      selection.add(object, type)
      if (slicer.due) await slicer.yield()
    }
  } else await selectReachable(history, selection, filter, options)
  if (options.includeTag) await includeTags(history, selection, options.includeTag)
  return selection
}

/** Selects the objects that the wants reach, the haves do not, and the filter passes. */
async function selectReachable(
  history: History,
  selection: ObjectSelection,
  filter: ObjectFilter,
  options: PackObjectsOptions,
): Promise<void> {
  // The receiver has each commit that it unshallows, and needs that commit's parents.
  const unshallow = options.deepen?.unshallow ?? []
  const want = await history.numberAll(options.want)
  const have = await history.numberAll([...(options.have ?? []), ...unshallow])
  for (const id of unshallow) {
    want.push(...(await history.numberAll(await history.storedParents(id))))
  }
  const patternFiles = options.patternFiles ?? (await findPatternFiles(history, filter.sparse))
  const needsBlobs = filter.types.includes('blob')
  const needsTrees = needsBlobs || filter.types.includes('tree')
  const treeDepth = needsTrees ? filter.treeDepth : 0
  await selectObjects(history, { want, have, treeDepth, needsBlobs }, selection)
  if (history.allowsMissing) await dropMissing(history, selection)
  const missing = selection.missing.find((tree) => selection.has(tree))
  if (missing !== undefined) throw history.objects.missingError(missing, 'tree')
  if (filter !== noFilter) {
    await applyFilter(history, selection, { ...filter, sparse: [...patternFiles] }, want)
  }
}

async function dropMissing(
  { objects, slicer }: History,
  selection: ObjectSelection,
): Promise<void> {
  for (const object of selection.toSend.objects) {
    if (slicer.due) await slicer.yield()
    if (!objects.locate(object) && !(await objects.has(object))) selection.drop(object)
  }
  selection.removeExcluded()
}

/** Drops the objects that fail the filter and are not wanted by id. `sparse` must hold ids. */
async function applyFilter(
  history: History,
  selection: ObjectSelection,
  { types, blobLimit, sparse }: ObjectFilter,
  want: readonly number[],
): Promise<void> {
  const { objects, slicer } = history
  const requested = new Set<number>()
  for (const start of want) {
    const { object, tags } = await history.peel(start)
    for (const peeled of [...tags, object]) requested.add(peeled)
  }
  for (const id of new Set(sparse)) {
    const trees = [...requested].filter(
      (object) => selection.has(object) && selection.type(object) === 'tree',
    )
    const selected = await selectSparsely(history, selection, id, trees)
    await each(selection.toSend.objects, slicer, (object) => {
      const passes =
        selection.type(object) !== 'blob' || selected.has(object) || requested.has(object)
      if (!passes) selection.drop(object)
    })
  }
  const sized: number[] = []
  await each(selection.toSend.objects, slicer, (object) => {
    const type = selection.type(object)
    if (!types.includes(type)) {
      if (!requested.has(object)) selection.drop(object)
    } else if (type === 'blob' && blobLimit !== Infinity) sized.push(object)
  })
  for (const blob of sized) {
    if (slicer.due) await slicer.yield()
    if (requested.has(blob)) continue
    if (((await objects.info(blob))?.size ?? 0) >= blobLimit) selection.drop(blob)
  }
  selection.removeExcluded()
}

/** Adds the annotated tags that point at something in the pack. */
async function includeTags(
  history: History,
  selection: ObjectSelection,
  refs: Exclude<PackObjectsOptions['includeTag'], false | undefined>,
): Promise<void> {
  const { objects, slicer } = history
  const tags = refs === true ? objects.repo.refs.list(['refs/tags/']) : refs
  for await (const { name, hash, commit } of tags) {
    if (slicer.due) await slicer.yield()
    if (!commit || !name.startsWith('refs/tags/')) continue
    if (!selection.has(objects.numberOf(commit))) continue
    const outermost = objects.numberOf(hash)
    if (selection.has(outermost)) continue
    for (const tag of (await history.peel(outermost)).tags) selection.add(tag, 'tag')
  }
}
