import { copyWantedEntries, copyWholePack, findWantedEntries } from '../pack/write/bulk-copy.js'
import { searchDeltas } from '../pack/write/delta-search.js'
import type { ObjectContents } from '../pack/write/object-to-pack.js'
import type { PackOutput } from '../pack/write/output.js'
import { writeEntries } from '../pack/write/writer.js'
import type { ObjectTable } from '../revwalk/object-table.js'
import type { ObjectSelection } from '../revwalk/selection.js'
import { each, TimeSlicer } from '../util/time-slicer.js'
import type { PackObjectsOptions, PackStatistics } from './options.js'
import { findDeltaCandidates, planEntries } from './plan.js'

/**
 * A bulk copy needs at least this share of the main pack's objects to be selected. Objects written
 * after it get worse delta bases, so there must be few.
 */
const MIN_BULK_SHARE = 0.95
/** A filter leaves out whole types, and a pack stores each type in long runs. */
const MIN_FILTERED_BULK_SHARE = 0.1

type Counts = Pick<PackStatistics, 'packReused' | 'deltas' | 'reused' | 'reusedDeltas'>

/** Writes the selected objects to `out`, and yields its chunks as they fill. */
export async function* writeSelection(
  selection: ObjectSelection,
  out: PackOutput,
  counts: Counts,
  options: PackObjectsOptions,
): AsyncGenerator<Buffer, void> {
  const { window = 10, depth, ofsDelta = true, reuseDeltas = true } = options
  const slicer = new TimeSlicer(options.signal)
  const mayBulkCopy = reuseDeltas && depth === undefined
  const minShare = options.filter === undefined ? MIN_BULK_SHARE : MIN_FILTERED_BULK_SHARE
  const bulk = { ofsDelta, minShare, slicer }
  const isCopied = mayBulkCopy ? yield* copyInBulk(selection, out, bulk) : undefined
  counts.packReused = out.entries
  if (out.entries === selection.toSend.length) return

  // A partial clone may lack what its haves reach.
  const thin = options.thin === true && options.filter === undefined
  const plan = { thin, isCopied, copyDepth: reuseDeltas ? (depth ?? Infinity) : 0, slicer }
  const entries = await planEntries(selection, plan)
  const source = contentsOf(selection.table)
  if (window > 0 && depth !== 0) {
    await searchDeltas(await findDeltaCandidates(selection, entries, plan), source, {
      window,
      depth: depth ?? 50,
      retry: !reuseDeltas,
      level: options.compression,
      slicer,
      // Progress phases must not interleave, and after a bulk copy the writing phase has begun.
      onProgress: isCopied ? undefined : options.onProgress,
    })
  }
  await each(entries, slicer, ({ base, isReused }) => {
    if (base) counts.deltas++
    if (isReused) counts.reused++
    if (base && isReused) counts.reusedDeltas++
  })
  yield* writeEntries(entries, out, { source, ofsDelta, level: options.compression, slicer })
}

/**
 * Copies from the main pack in bulk, if it, or long parts of it, and the selection are nearly the
 * same. Returns a test of whether an object was copied, or undefined if none was.
 */
async function* copyInBulk(
  selection: ObjectSelection,
  out: PackOutput,
  options: { ofsDelta: boolean; minShare: number; slicer: TimeSlicer },
): AsyncGenerator<Buffer, ((object: number) => boolean) | undefined> {
  const { main, mainCount } = selection.table
  const { objects } = selection.toSend
  if (!main || objects.length < mainCount * options.minShare) return undefined
  let shared = 0
  for (let at = 0; at < objects.length; at++) if (objects[at] < mainCount) shared++
  if (shared < mainCount * options.minShare || shared * 2 <= objects.length) return undefined
  // A bulk copy finds damage only after sending it, too late to use another copy of the object.
  if (await selection.table.repo.objects.hasDamagedDuplicate?.(main)) return undefined
  if (shared === mainCount && options.ofsDelta) {
    yield* copyWholePack(main, out)
    return (object) => object < mainCount
  }

  const wanted = await findWantedEntries(main, objects, options.slicer)
  if (wanted.bytes * 2 < wanted.bytesRead) return undefined
  const isCopied = yield* copyWantedEntries(main, wanted, out, options)
  return (object) => object < mainCount && isCopied(object)
}

function contentsOf(table: ObjectTable): ObjectContents {
  const isStoredTwice = async (object: number): Promise<boolean> =>
    (await table.repo.objects.copies?.isStoredTwice(table.id(object))) ?? false
  return {
    id: (object) => table.id(object),
    isStoredTwice,
    recover: async (object, error) => (await table.recover(object, error)).data,
    async read(object) {
      const found = await table.read(object)
      if (!found) throw table.missingError(object)
      return found.data
    },
    async stream(object) {
      const location = (await isStoredTwice(object)) ? null : table.locate(object)
      if (location) return location.pack.stream(location.pack.index.offset(location.position))
      const content = await table.repo.objects.stream(table.id(object))
      if (!content) throw table.missingError(object)
      return content
    },
  }
}
