import { type Bitmap, bitmapTypes, parseBitmap } from '../pack/bitmap.js'
import { addBits, createBits, hasBit } from '../pack/ewah.js'
import type { StoredPack } from '../store/repository.js'
import { CommitQueue } from './commit-queue.js'
import type { History } from './history.js'
import type { Selection } from './selection.js'

const parsed = new WeakMap<StoredPack, Bitmap>()

/** The main pack's bitmap, if it has a sound one. */
export async function storedBitmap({ objects }: History): Promise<Bitmap | undefined> {
  const { format } = objects
  const main = objects.packs.at(0)
  if (!main || parsed.has(main)) return main && parsed.get(main)
  try {
    const file = await main.bitmap()
    const { packChecksum: checksum, count } = main.reader.index
    if (file) parsed.set(main, parseBitmap(file, { format, checksum, count }))
  } catch {
    // It only saves time: a walk gives the same answer.
  }
  return parsed.get(main)
}

/** Adds all that lies behind the nearest commits, on the way from the wants, that have a bitmap. */
export async function selectByBitmap(
  history: History,
  selection: Selection,
  want: readonly number[],
  bitmap: Bitmap,
): Promise<void> {
  const { objects, pacer } = history
  if (!objects.main) return
  const { positions, ranks } = await objects.main.order()
  const reached = createBits(objects.mainCount)
  const queue = new CommitQueue()
  const seen = new Set<number>()

  function isCovered(object: number): boolean {
    if (object >= objects.mainCount) return false
    if (hasBit(reached, ranks[object])) return true
    const bits = bitmap.reach(object)
    if (bits) addBits(reached, bits)
    return bits !== null
  }
  async function meet(object: number): Promise<void> {
    if (seen.has(object) || isCovered(object)) return
    seen.add(object)
    queue.push(await history.require(history.commit(object)))
  }

  for (const start of want) {
    if (isCovered(start)) continue
    const { object, type } = await history.peel(start)
    if (type === 'commit') await meet(object)
  }
  for (let commit; (commit = queue.pop());) {
    if (isCovered(commit.object)) continue
    for (const parent of commit.parents) await meet(parent.object)
  }

  for (const [code, type] of bitmapTypes.entries()) {
    const ofType = bitmap.types[code]
    for (let word = 0; word < reached.length; word++) {
      for (let left = reached[word] & ofType[word]; left !== 0; left &= left - 1) {
        const rank = word * 32 + 31 - Math.clz32(left & -left)
        if (rank >= positions.length) break
        selection.add(positions[rank], type, bitmap.name(positions[rank]) | 0)
      }
      if (word % 256 === 0 && pacer.due) await pacer.rest()
    }
  }
}
