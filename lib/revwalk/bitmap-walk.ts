// Selects objects with a pack's reachability bitmaps.
// See Documentation/technical/bitmap-format.adoc in git's source.
import type { ObjectType } from '../object/id.js'
import { type Bitmap, bitmapTypes, parseBitmap } from '../pack/bitmap.js'
import { addBits, type Bits, createBits, hasBit } from '../pack/ewah.js'
import type { StoredPack } from '../store/repository.js'
import { CommitQueue } from './commit-queue.js'
import type { History } from './history.js'
import type { ObjectSelection } from './selection.js'

const parsedBitmaps = new WeakMap<StoredPack, Bitmap>()

/** Returns the main pack's bitmap, if it has a valid one. */
export async function storedBitmap({ objects }: History): Promise<Bitmap | undefined> {
  const { format } = objects
  const main = objects.packs.at(0)
  if (!main || parsedBitmaps.has(main)) return main && parsedBitmaps.get(main)
  try {
    const file = await main.bitmap()
    const { packChecksum: checksum, count } = main.reader.index
    if (file) parsedBitmaps.set(main, parseBitmap(file, { format, checksum, count }))
  } catch {
    // A bitmap is only an optimization: a walk selects the same objects.
  }
  return parsedBitmaps.get(main)
}

/**
 * Walks from the wants to the nearest commits that have a bitmap, and selects all that those reach.
 * The caller must add the rest with `selectByWalk`. Objects that are not of `types` are left out.
 */
export async function selectByBitmap(
  history: History,
  selection: ObjectSelection,
  want: readonly number[],
  bitmap: Bitmap,
  types = bitmapTypes,
): Promise<void> {
  const { objects } = history
  if (!objects.main) return
  const { ranks } = await objects.main.reverseIndex()
  const reached = createBits(objects.mainCount)
  const queue = new CommitQueue()
  const seen = new Set<number>()

  /** Whether a bitmap includes the commit. If it has one of its own, adds that to `reached`. */
  function isCovered(object: number): boolean {
    if (object >= objects.mainCount) return false
    if (hasBit(reached, ranks[object])) return true
    const bits = bitmap.reachableFrom(object)
    if (bits) addBits(reached, bits)
    return bits !== null
  }
  async function enqueue(object: number): Promise<void> {
    if (seen.has(object) || isCovered(object)) return
    seen.add(object)
    queue.push(await history.mustLoad(history.commit(object)))
  }

  function typeOf(object: number): ObjectType | undefined {
    for (let code = 0; code < bitmapTypes.length && object < ranks.length; code++) {
      if (hasBit(bitmap.types[code], ranks[object])) return bitmapTypes[code]
    }
    return undefined
  }

  // A commit need not be read if a bitmap of any other want covers it.
  const uncovered: number[] = []
  for (const start of want) {
    const { object, type } = await history.peel(start, typeOf)
    if (type === 'commit' && !isCovered(object)) uncovered.push(object)
  }
  for (const object of uncovered) await enqueue(object)
  for (let commit = queue.pop(); commit; commit = queue.pop()) {
    if (isCovered(commit.object)) continue
    for (const parent of commit.parents) await enqueue(parent.object)
  }

  await selectBits(history, selection, bitmap, reached, types)
}

/** Selects the objects in `bits` that are of `types`. */
async function selectBits(
  { objects, slicer }: History,
  selection: ObjectSelection,
  bitmap: Bitmap,
  bits: Bits,
  types: readonly ObjectType[],
): Promise<void> {
  if (!objects.main) return
  const { positions } = await objects.main.reverseIndex()
  for (const type of types) {
    const ofType = bitmap.types[bitmapTypes.indexOf(type)]
    for (let rank = 0; rank < positions.length; rank++) {
      if (hasBit(bits, rank) && hasBit(ofType, rank)) {
        selection.add(positions[rank], type, bitmap.nameHash(positions[rank]))
      }
      if ((rank & 0x3fff) === 0 && slicer.due) await slicer.yield()
    }
  }
}
