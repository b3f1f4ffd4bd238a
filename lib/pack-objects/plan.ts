// Decides how each selected object is to be written: copied as it is stored, if at all possible.
import type { ObjectList } from '../revwalk/object-list.js'
import type { Selection } from '../revwalk/selection.js'
import { corrupt } from '../pack/errors.js'
import { createBits, listBits, setBit } from '../pack/ewah.js'
import { baseRank, outgoing, type Outgoing } from '../pack/write/object-to-pack.js'
import type { PackReader } from '../pack/read/reader.js'
import { each, filtered } from '../util/each.js'
import { isPromise } from '../util/maybe-promise.js'
import type { Pacer } from '../util/time-slicer.js'

const STRIDE = 0xff
/** How many versions of a path are tried as bases, of those that get no entry of their own. */
const BASES_PER_NAME = 8

export interface PlanOptions {
  /** Whether a delta's base may be an object that the receiver has. */
  thin: boolean
  /** Tells the objects that have been copied in bulk already, if any have. */
  isCopied?: (object: number) => boolean
  /** The longest chain of stored deltas to copy. */
  copyDepth: number
  pacer: Pacer
}

/** The entries still to write, pack by pack in the order stored, and then the loose ones. */
export async function planEntries(selection: Selection, options: PlanOptions): Promise<Outgoing[]> {
  const { table } = selection
  const { objects, names } = selection.ours
  const { thin, isCopied, copyDepth, pacer } = options
  const planned = new Map<number, Outgoing>()
  const loose: Outgoing[] = []
  const packed = new Map<PackReader, Outgoing[]>(table.packs.map(({ reader }) => [reader, []]))
  for (let at = 0; at < objects.length; at++) {
    if ((at & STRIDE) === 0 && pacer.due) await pacer.rest()
    const object = objects[at]
    if (isCopied?.(object)) continue
    const entry = outgoing(object, selection.type(object), names[at], false)
    planned.set(object, entry)
    const place = table.place(object)
    const group = (place && packed.get(place.pack)) ?? loose
    entry.position = place?.position ?? 0
    group.push(entry)
  }

  function baseFor(object: number): Outgoing | null {
    const isExternal = isCopied?.(object) || (thin && selection.isTheirs(object))
    if (isExternal) return outgoing(object, selection.type(object), 0, true)
    return planned.get(object) ?? null
  }

  const entries: Outgoing[] = []
  for (const [reader, group] of packed) {
    if (group.length === 0) continue
    const { index } = reader
    const order = await reader.order()
    const pack = { reader, order }
    const numberAt = (rank: number): number => {
      const position = order.positions[rank]
      return reader === table.main ? position : table.number(index.bytes, index.idAt(position))
    }
    const ranks = createBits(index.count)
    await each(group, pacer, ({ position }) => setBit(ranks, order.ranks[position]))

    for (const rank of listBits(ranks)) {
      const entry = planned.get(numberAt(rank)) as Outgoing
      const found = reader.header(order.offsets[rank])
      const header = isPromise(found) ? await found : found
      entry.pack = pack
      const base = baseRank(reader, order, header)
      if (base !== undefined) {
        if (copyDepth > 0) entry.base = baseFor(numberAt(base))
        entry.isCopy = entry.base !== null
      } else {
        if (header.type !== entry.type) throw table.mistyped(entry.object, entry.type)
        entry.size = header.size
        entry.isCopy = true
      }
      if ((entries.push(entry) & STRIDE) === 0 && pacer.due) await pacer.rest()
    }
  }
  for (const entry of loose) entries.push(entry)
  await measureChains(entries, options)
  for (const entry of await filtered(entries, pacer, ({ isCopy }) => !isCopy)) {
    if (!(await measure(selection, entry))) throw table.missing(entry.object, entry.type)
    if (pacer.due) await pacer.rest()
  }
  return entries
}

/** The entries that are no deltas yet, and the objects outside them that might be their bases. */
export async function findCandidates(
  selection: Selection,
  entries: readonly Outgoing[],
  { thin, isCopied, pacer }: PlanOptions,
): Promise<Outgoing[]> {
  const candidates = await filtered(entries, pacer, ({ base }) => !base)
  const offered = new Map<number, number>()
  await each(candidates, pacer, ({ name }) => offered.set(name, 0))

  async function offer(
    { objects, names }: ObjectList,
    accept: (object: number) => boolean,
  ): Promise<void> {
    for (let at = 0; at < objects.length && offered.size > 0; at++) {
      if ((at & STRIDE) === 0 && pacer.due) await pacer.rest()
      const count = offered.get(names[at])
      if (count === undefined || !accept(objects[at])) continue
      const type = selection.type(objects[at])
      if (type === 'commit' || type === 'tag') continue
      const base = outgoing(objects[at], type, names[at], true)
      if (await measure(selection, base)) candidates.push(base)
      if (count + 1 < BASES_PER_NAME) offered.set(names[at], count + 1)
      else offered.delete(names[at])
    }
  }
  if (thin) await offer(selection.theirs, () => true)
  if (isCopied) await offer(selection.ours, isCopied)
  return candidates
}

/** Learns an object's size. False if it is missing. */
async function measure({ table }: Selection, entry: Outgoing): Promise<boolean> {
  const info = await table.info(entry.object)
  if (!info) return false
  if (info.type !== entry.type) throw table.mistyped(entry.object, entry.type)
  entry.size = info.size
  return true
}

/** Cuts chains of copied deltas that are too long, and tells the foot of each chain its height. */
async function measureChains(
  entries: Outgoing[],
  { copyDepth, pacer }: PlanOptions,
): Promise<void> {
  const chain: Outgoing[] = []
  for (let at = 0; at < entries.length; at++) {
    if ((at & STRIDE) === 0 && pacer.due) await pacer.rest()
    for (let entry = entries[at]; entry.base && !entry.foot; entry = entry.base) {
      if (chain.push(entry) > entries.length) throw corrupt('its deltas form a cycle')
    }
    for (let entry; (entry = chain.pop());) {
      const base = entry.base as Outgoing
      if (base.depth >= copyDepth) {
        entry.base = null
        entry.isCopy = false
        continue
      }
      const foot = (entry.foot = base.foot ?? base)
      entry.depth = base.depth + 1
      foot.height = Math.max(foot.height, entry.depth)
    }
  }
}
