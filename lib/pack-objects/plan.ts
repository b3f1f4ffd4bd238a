// Decides how each selected object is to be written: copied as it is stored, if at all possible.
import { isDamage } from '../errors.js'
import { corruptPack } from '../pack/errors.js'
import { createBits, listBits, setBit } from '../pack/ewah.js'
import type { EntryHeader } from '../pack/header.js'
import type { PackReader } from '../pack/read/reader.js'
import { baseRank, objectToPack, type ObjectToPack } from '../pack/write/object-to-pack.js'
import type { ObjectList, ObjectSelection } from '../revwalk/selection.js'
import { isPromise } from '../util/maybe-promise.js'
import { each, filtered, type TimeSlicer } from '../util/time-slicer.js'

const YIELD_MASK = 0xff
/**
 * For each name hash, how many objects outside the entries are candidates for delta bases: of those
 * that the receiver has, and of those that were copied in bulk. The search reads only a few.
 */
const THIN_BASES_PER_NAME = 32
const COPIED_BASES_PER_NAME = 8

export interface PlanOptions {
  /** Whether a delta's base may be an object that the receiver has. */
  thin: boolean
  /** Whether an object has already been written by a bulk copy. Absent if there was none. */
  isCopied?: (object: number) => boolean
  /** The longest chain of stored deltas to copy. */
  copyDepth: number
  slicer: TimeSlicer
}

/** The entries still to write, pack by pack in the order stored, and then the loose ones. */
export async function planEntries(
  selection: ObjectSelection,
  options: PlanOptions,
): Promise<ObjectToPack[]> {
  const { table } = selection
  const { thin, isCopied, copyDepth, slicer } = options
  const { planned, packed, loose } = await createEntries(selection, options)
  const entries: ObjectToPack[] = []

  /** The entry for a stored delta's base, or null if the delta cannot be copied. */
  function baseFor(object: number): ObjectToPack | null {
    const isExternal = isCopied?.(object) || (thin && selection.isUninteresting(object))
    if (isExternal) return objectToPack(object, selection.type(object), 0, true)
    return planned.get(object) ?? null
  }

  /** Appends one pack's entries in stored order, and marks those that can be copied. */
  async function addPacked(reader: PackReader, group: ObjectToPack[]): Promise<void> {
    const { index } = reader
    const order = await reader.reverseIndex()
    const pack = { reader, order }
    const numberAt = (rank: number): number => {
      const position = order.positions[rank]
      return reader === table.main ? position : table.number(index.bytes, index.idAt(position))
    }
    const planCopy = (entry: ObjectToPack, header: EntryHeader): void => {
      const base = baseRank(reader, order, header)
      entry.pack = pack
      if (base !== undefined) {
        if (copyDepth > 0) entry.base = baseFor(numberAt(base))
        entry.isReused = entry.base !== null
      } else {
        if (header.type !== entry.type) throw table.wrongTypeError(entry.object, entry.type)
        entry.size = header.size
        entry.isReused = true
      }
    }
    const ranks = createBits(index.count)
    await each(group, slicer, ({ position }) => setBit(ranks, order.ranks[position]))

    for (const rank of listBits(ranks)) {
      const entry = planned.get(numberAt(rank)) as ObjectToPack
      try {
        const found = reader.header(order.offsets[rank])
        planCopy(entry, isPromise(found) ? await found : found)
      } catch (error) {
        // The entry is then not copied but read, and a read can use another copy of the object.
        if (!isDamage(error)) throw error
      }
      if ((entries.push(entry) & YIELD_MASK) === 0 && slicer.due) await slicer.yield()
    }
  }

  for (const [reader, group] of packed) if (group.length > 0) await addPacked(reader, group)
  for (const entry of loose) entries.push(entry)
  await limitChains(entries, options)
  for (const entry of await filtered(entries, slicer, ({ isReused }) => !isReused)) {
    if (!(await readSize(selection, entry))) throw table.missingError(entry.object, entry.type)
    if (slicer.due) await slicer.yield()
  }
  return entries
}

interface Entries {
  /** Every entry, by object number. */
  planned: Map<number, ObjectToPack>
  packed: Map<PackReader, ObjectToPack[]>
  loose: ObjectToPack[]
}

/** Creates an entry for each selected object that is not written yet, grouped by where it is stored. */
async function createEntries(
  selection: ObjectSelection,
  { isCopied, slicer }: PlanOptions,
): Promise<Entries> {
  const { table } = selection
  const { objects, nameHashes } = selection.toSend
  const planned = new Map<number, ObjectToPack>()
  const loose: ObjectToPack[] = []
  const packed = new Map<PackReader, ObjectToPack[]>(table.packs.map(({ reader }) => [reader, []]))
  for (let at = 0; at < objects.length; at++) {
    if ((at & YIELD_MASK) === 0 && slicer.due) await slicer.yield()
    const object = objects[at]
    if (isCopied?.(object)) continue
    const entry = objectToPack(object, selection.type(object), nameHashes[at], false)
    planned.set(object, entry)
    const location = table.locate(object)
    const group = (location && packed.get(location.pack)) ?? loose
    entry.position = location?.position ?? 0
    group.push(entry)
  }
  return { planned, packed, loose }
}

/** Returns the entries that are not deltas yet, and the other objects that might be their bases. */
export async function findDeltaCandidates(
  selection: ObjectSelection,
  entries: readonly ObjectToPack[],
  { thin, isCopied, slicer }: PlanOptions,
): Promise<ObjectToPack[]> {
  const candidates = await filtered(entries, slicer, ({ base }) => !base)
  const baseCounts = new Map<number, number>()
  await each(candidates, slicer, ({ nameHash }) => baseCounts.set(nameHash, 0))

  async function addBases(
    { objects, nameHashes }: ObjectList,
    accept: (object: number) => boolean,
    perName: number,
  ): Promise<void> {
    for (let at = 0; at < objects.length && baseCounts.size > 0; at++) {
      if ((at & YIELD_MASK) === 0 && slicer.due) await slicer.yield()
      const count = baseCounts.get(nameHashes[at])
      if (count === undefined || !accept(objects[at])) continue
      const type = selection.type(objects[at])
      if (type === 'commit' || type === 'tag') continue
      const base = objectToPack(objects[at], type, nameHashes[at], true)
      if (await readSize(selection, base)) candidates.push(base)
      if (count + 1 < perName) baseCounts.set(nameHashes[at], count + 1)
      else baseCounts.delete(nameHashes[at])
    }
  }
  if (thin) await addBases(selection.uninteresting, () => true, THIN_BASES_PER_NAME)
  if (isCopied) await addBases(selection.toSend, isCopied, COPIED_BASES_PER_NAME)
  return candidates
}

/** Sets an entry's size. Returns false if the object is missing. */
async function readSize({ table }: ObjectSelection, entry: ObjectToPack): Promise<boolean> {
  const info = await table.info(entry.object)
  if (!info) return false
  if (info.type !== entry.type) throw table.wrongTypeError(entry.object, entry.type)
  entry.size = info.size
  return true
}

/** Breaks chains of copied deltas that exceed `copyDepth`, and sets each chain root's `height`. */
async function limitChains(
  entries: ObjectToPack[],
  { copyDepth, slicer }: PlanOptions,
): Promise<void> {
  const chain: ObjectToPack[] = []
  for (let at = 0; at < entries.length; at++) {
    if ((at & YIELD_MASK) === 0 && slicer.due) await slicer.yield()
    for (let entry = entries[at]; entry.base && !entry.chainRoot; entry = entry.base) {
      if (chain.push(entry) > entries.length) throw corruptPack('its deltas form a cycle')
    }
    for (let entry = chain.pop(); entry; entry = chain.pop()) {
      const base = entry.base as ObjectToPack
      if (base.depth >= copyDepth) {
        entry.base = null
        entry.isReused = false
        continue
      }
      const root = base.chainRoot ?? base
      entry.chainRoot = root
      entry.depth = base.depth + 1
      root.height = Math.max(root.height, entry.depth)
    }
  }
}
