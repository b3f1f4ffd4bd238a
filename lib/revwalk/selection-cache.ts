// Caches the objects that a set of root ids reaches. That depends only on the ids, so a change of
// refs cannot invalidate it. An entry is used only if the current wants reach all of its roots.
import { LRUCache } from 'lru-cache'
import { typeCode, typeOfCode } from '../object/id.js'
import { createBits, hasBit, setBit } from '../pack/ewah.js'
import { sizedCache } from '../util/cache-sizes.js'
import { each } from '../util/time-slicer.js'
import type { History } from './history.js'
import type { ObjectSelection } from './selection.js'

/** Enough for full clones, single-branch clones, and clients with different visible refs. */
const CLOSURES_PER_PACK = 4
const YIELD_MASK = 0x3fff

/** All objects that the roots reach, with the numbers that the original walk gave them. */
interface Closure {
  roots: number[]
  /** False if the walk left out the blobs in trees. */
  hasBlobs: boolean
  objects: Uint32Array
  nameHashes: Int32Array
  types: Uint8Array
  /** The ids of the objects outside the main pack. */
  others: Buffer
}

/** By the checksum of the main pack, most recent first. */
const cache = sizedCache(
  'selections',
  (maxSize) => new LRUCache<string, Closure[]>({ maxSize, sizeCalculation: sizeOf }),
)

function sizeOf(closures: Closure[]): number {
  return closures.reduce(
    (sum, { roots, objects, others }) =>
      sum + roots.length * 8 + objects.length * 9 + others.length,
    4096,
  )
}

/**
 * Selects the largest closure whose roots the wants all reach. Returns the wants, without those
 * that are in that closure but are not its roots.
 */
export async function addCachedSelection(
  history: History,
  selection: ObjectSelection,
  want: readonly number[],
  needsBlobs: boolean,
): Promise<readonly number[]> {
  const { objects: table, slicer } = history
  const closures = cache.current.get(table.main?.index.packChecksum ?? '') ?? []
  for (const closure of closures.toSorted((a, b) => b.objects.length - a.objects.length)) {
    if (needsBlobs && !closure.hasBlobs) continue
    const others: number[] = []
    for (let at = 0; at < closure.others.length; at += table.others.idLength) {
      if ((others.push(table.number(closure.others, at)) & YIELD_MASK) === 0) await slicer.yield()
    }
    const renumber = (object: number): number =>
      object < table.mainCount ? object : others[object - table.mainCount]
    const objects = others.length > 0 ? closure.objects.map(renumber) : closure.objects
    const roots = new Set(closure.roots.map(renumber))
    const reached = await walkUntil(history, want, objects)
    if (![...roots].every((root) => reached.has(root))) continue

    for (let at = 0; at < objects.length; at++) {
      selection.add(objects[at], typeOfCode(closure.types[at]), closure.nameHashes[at])
      if ((at & YIELD_MASK) === 0 && slicer.due) await slicer.yield()
    }
    return want.filter((object) => roots.has(object) || !selection.has(object))
  }
  return want
}

/** Walks from the wants, stopping at `members`. Returns the objects visited, those included. */
async function walkUntil(
  history: History,
  want: readonly number[],
  members: Uint32Array,
): Promise<Set<number>> {
  const count = history.objects.mainCount + history.objects.others.size
  const bits = createBits(count)
  await each(members, history.slicer, (member) => setBit(bits, member))
  const seen = new Set(want)
  for (const start of seen) {
    if (start < count && hasBit(bits, start)) continue
    const { object, type, tags } = await history.peel(start)
    for (const tag of tags) seen.add(tag)
    seen.add(object)
    if (type !== 'commit' || object !== start) continue
    const { parents } = await history.mustLoad(history.commit(object))
    for (const parent of parents) seen.add(parent.object)
  }
  return seen
}

/** Caches a selection of all that `tips` reach. */
export async function cacheSelection(
  history: History,
  selection: ObjectSelection,
  tips: readonly number[],
  hasBlobs: boolean,
): Promise<void> {
  const { main, others } = history.objects
  const { objects, nameHashes } = selection.toSend
  if (!main || selection.missing.length > 0) return
  // With fewer roots, the closure stays usable when more of the refs are moved or deleted.
  const roots = new Set(tips)
  await each(history.commits(), history.slicer, ({ object, parents }) => {
    if (selection.has(object)) for (const parent of parents) roots.delete(parent.object)
  })
  const closure = {
    roots: [...roots],
    hasBlobs,
    objects: objects.slice(),
    nameHashes: nameHashes.slice(),
    types: new Uint8Array(objects.length),
    others: Buffer.from(others.ids.subarray(0, others.size * others.idLength)),
  }
  for (let at = 0; at < objects.length; at++) {
    closure.types[at] = typeCode(selection.type(objects[at]))
    if ((at & YIELD_MASK) === 0 && history.slicer.due) await history.slicer.yield()
  }
  const lru = cache.current
  const earlier = lru.get(main.index.packChecksum) ?? []
  const closures = [closure, ...earlier].slice(0, CLOSURES_PER_PACK)
  while (closures.length > 0 && sizeOf(closures) > lru.maxSize) closures.pop()
  lru.set(main.index.packChecksum, closures)
}
