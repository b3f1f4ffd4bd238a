import type { ObjectTable } from '../revwalk/object-table.js'
import type { Selection } from '../revwalk/selection.js'
import { copyMost, copyWhole } from '../pack/write/bulk-copy.js'
import { searchDeltas } from '../pack/write/delta-search.js'
import type { ObjectSource } from '../pack/write/object-to-pack.js'
import type { PackOutput } from '../pack/write/output.js'
import { writeEntries } from '../pack/write/writer.js'
import { each } from '../util/each.js'
import { Pacer } from '../util/time-slicer.js'
import type { PackObjectsOptions, PackStatistics } from './options.js'
import { findCandidates, planEntries } from './plan.js'

/** What bulk copying leaves over gets poorer bases, so it must be little. */
const BULK_SHARE = 0.95

type Counts = Pick<PackStatistics, 'packReused' | 'deltas' | 'reused' | 'reusedDeltas'>

/** Adds the selected objects to the output, giving its chunks as they fill. */
export async function* writeSelection(
  selection: Selection,
  out: PackOutput,
  counts: Counts,
  options: PackObjectsOptions,
): AsyncGenerator<Buffer, void> {
  const { window = 10, depth, ofsDelta = true, reuseDeltas = true } = options
  const pacer = new Pacer(options.signal)
  const mayBulkCopy = reuseDeltas && depth === undefined
  const isCopied = mayBulkCopy ? yield* copyInBulk(selection, out, { ofsDelta, pacer }) : undefined
  counts.packReused = out.entries
  if (out.entries === selection.ours.length) return

  // A partial clone may lack what its haves reach.
  const thin = options.thin === true && options.filter === undefined
  const plan = { thin, isCopied, copyDepth: reuseDeltas ? (depth ?? Infinity) : 0, pacer }
  const entries = await planEntries(selection, plan)
  const source = sourceOf(selection.table)
  if (window > 0 && depth !== 0) {
    await searchDeltas(await findCandidates(selection, entries, plan), source, {
      window,
      depth: depth ?? 50,
      retry: !reuseDeltas,
      pacer,
      // Phases do not interleave, and a bulk copy has begun the writing.
      onProgress: isCopied ? undefined : options.onProgress,
    })
  }
  await each(entries, pacer, ({ base, isCopy }) => {
    if (base) counts.deltas++
    if (isCopy) counts.reused++
    if (base && isCopy) counts.reusedDeltas++
  })
  yield* writeEntries(entries, out, { source, ofsDelta, pacer })
}

/** If the selection and the main pack are much the same, copies from that. Tells what it copied. */
async function* copyInBulk(
  selection: Selection,
  out: PackOutput,
  options: { ofsDelta: boolean; pacer: Pacer },
): AsyncGenerator<Buffer, ((object: number) => boolean) | undefined> {
  const { main, mainCount } = selection.table
  const { objects } = selection.ours
  if (!main || objects.length < mainCount * BULK_SHARE) return undefined
  let shared = 0
  for (let at = 0; at < objects.length; at++) if (objects[at] < mainCount) shared++
  if (shared < mainCount * BULK_SHARE || shared * 2 <= objects.length) return undefined
  if (shared === mainCount && options.ofsDelta) {
    yield* copyWhole(main, out)
    return (object) => object < mainCount
  }

  const { positions, offsets } = await main.order()
  let bytes = 0
  for (let rank = 0; rank < mainCount; rank++) {
    if (selection.has(positions[rank])) bytes += offsets[rank + 1] - offsets[rank]
  }
  if (bytes * 2 < main.trailerOffset) return undefined
  const isCopied = yield* copyMost(main, (position) => selection.has(position), out, options)
  return (object) => object < mainCount && isCopied(object)
}

function sourceOf(table: ObjectTable): ObjectSource {
  return {
    id: (object) => table.id(object),
    async read(object) {
      const found = await table.read(object)
      if (!found) throw table.missing(object)
      return found.data
    },
    async stream(object) {
      const place = table.place(object)
      if (place) return place.pack.stream(place.pack.index.offset(place.position))
      const content = await table.repo.objects.stream(table.id(object))
      if (!content) throw table.missing(object)
      return content
    },
  }
}
