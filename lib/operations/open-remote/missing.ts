// Walks that find what a request still lacks. They read only what is present.
import { parseCommitSummary } from '../../object/commit.js'
import { parseTagSummary } from '../../object/tag.js'
import { TreeCursor } from '../../object/tree.js'
import type { PrefetchRequest } from '../../store/prefetch.js'
import type { Repository } from '../../store/repository.js'
import { TimeSlicer } from '../../util/time-slicer.js'
import type { Filter } from './downloader.js'

export async function missingAmong(
  { objects }: Repository,
  ids: Iterable<string>,
  signal?: AbortSignal,
): Promise<string[]> {
  const slicer = new TimeSlicer(signal)
  const missing: string[] = []
  for (const id of ids) {
    if (!(await objects.has(id))) missing.push(id)
    if (slicer.due) await slicer.yield()
  }
  return missing
}

/** The objects that a request lacks, and the filter that adds the least to them. */
export async function missingFor(
  repo: Repository,
  request: PrefetchRequest,
  signal?: AbortSignal,
): Promise<{ ids: string[]; filter?: Filter }> {
  if (request.kind !== 'trees')
    return { ids: await missingAmong(repo, request.ids, signal), filter: 'tree:0' }
  const filter = request.blobs ? undefined : 'blob:none'
  return { ids: await missingBelow(repo, request, signal), filter }
}

/** The missing trees at or below some trees and, if `blobs` is set, the missing blobs. */
async function missingBelow(
  repo: Repository,
  { ids, blobs }: { ids: readonly string[]; blobs: boolean },
  signal?: AbortSignal,
): Promise<string[]> {
  const slicer = new TimeSlicer(signal)
  const [trees, files] = [new Set(ids), new Set<string>()]
  const missing: string[] = []
  for (const id of trees) {
    const tree = await repo.objects.read(id)
    if (!tree) missing.push(id)
    if (tree?.type !== 'tree') continue
    const cursor = new TreeCursor(tree.data, repo.objectFormat)
    while (cursor.next()) {
      if (cursor.type === 'tree') trees.add(cursor.id)
      else if (cursor.type === 'blob' && blobs) files.add(cursor.id)
    }
    if (slicer.due) await slicer.yield()
  }
  return missing.concat(await missingAmong(repo, files, signal))
}

/** Follows tags. Returns the object at the end, or the first that is missing, with its parents. */
export async function readParents(
  { objects, objectFormat }: Repository,
  start: string,
): Promise<{ id: string; isCommit: boolean; parents?: string[] }> {
  // An id is a hash of its content, so tags cannot form a loop.
  for (let id = start; ;) {
    const { type } = (await objects.info(id)) ?? {}
    if (type === 'tree' || type === 'blob') return { id, isCommit: false, parents: [] }
    const object = await objects.read(id)
    if (!object) return { id, isCommit: false }
    if (object.type === 'commit')
      return { id, isCommit: true, parents: parseCommitSummary(object.data, objectFormat).parents }
    id = parseTagSummary(object.data, objectFormat).object
  }
}
