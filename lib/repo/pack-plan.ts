// Decides how each selected object is to be written: copied as it is stored, if at all possible.
import type { NamedObjects, Selection } from '../graph/selection.js'
import { corrupt } from '../pack/corrupt.js'
import type { DecodedHeader } from '../pack/header.js'
import { outgoing, type Outgoing } from '../pack/outgoing.js'
import type { PackReader } from '../pack/reader.js'
import type { PackContent } from '../pack/writer.js'
import type { Pacer } from '../stream/pacer.js'

const STRIDE = 0xff
/** How many versions of a path that the receiver has are tried as bases. */
const BASES_PER_NAME = 8

export interface PlanOptions {
  /** Whether a delta's base may be an object that the receiver has. */
  thin: boolean
  /** Whether a stored pack may be copied unexamined. */
  mayCopyWhole: boolean
  /** The longest chain of stored deltas to copy. */
  copyDepth: number
  pacer: Pacer
}

export interface Plan extends PackContent {
  /** The entries that are no deltas yet, and outside objects that might serve as their bases. */
  candidates: Outgoing[]
}

export async function planPack(selection: Selection, options: PlanOptions): Promise<Plan> {
  const { table, ours } = selection
  const { pacer } = options
  let inMain = 0
  for (const object of ours.objects) if (object < table.mainCount) inMain++
  const isWhole = inMain === table.mainCount && inMain * 2 > ours.objects.length
  const whole = options.mayCopyWhole && isWhole ? (table.main ?? null) : null
  if (whole && inMain === ours.objects.length) return { whole, entries: [], candidates: [] }
  const inWhole = (object: number): boolean => whole !== null && object < table.mainCount

  const planned = new EntryTable(selection)
  const loose: Outgoing[] = []
  const packed = new Map<PackReader, Outgoing[]>(table.packs.map(({ reader }) => [reader, []]))
  for (let at = 0; at < ours.objects.length; at++) {
    if ((at & STRIDE) === 0 && pacer.due) await pacer.rest()
    if (inWhole(ours.objects[at])) continue
    const entry = planned.add(ours.objects[at], ours.names[at], false)
    const place = table.place(entry.object)
    if (place) entry.position = place.position
    ;((place && packed.get(place.pack)) ?? loose).push(entry)
  }

  const baseFor = (object: number): Outgoing | null =>
    planned.get(object) ??
    (inWhole(object) || (options.thin && selection.isTheirs(object))
      ? planned.add(object, 0, true)
      : null)

  const entries: Outgoing[] = []
  for (const [reader, unsorted] of packed) {
    if (unsorted.length === 0) continue
    const { index } = reader
    const pack = { reader, order: await reader.order() }
    const { positions, ranks, offsets } = pack.order
    const numberAt = (position: number): number =>
      reader === table.main ? position : table.number(index.bytes, index.idAt(position))
    const positionOfBase = (header: DecodedHeader): number => {
      let position = -1
      if (header.type === 'ref-delta') position = index.findHex(header.baseId)
      if (header.type === 'ofs-delta') position = positions[pack.order.rankAt(header.baseOffset)]
      if (position >= 0) return position
      throw corrupt(`${reader.file.source.name} lacks the base of one of its deltas`)
    }

    const sortedRanks = new Uint32Array(unsorted.length)
    unsorted.forEach(({ position }, at) => (sortedRanks[at] = ranks[position]))
    await pacer.rest()
    for (const rank of sortedRanks.sort()) {
      const entry = planned.get(numberAt(positions[rank])) as Outgoing
      const found = reader.header(offsets[rank])
      const header = found instanceof Promise ? await found : found
      entry.pack = pack
      if (header.type === 'ofs-delta' || header.type === 'ref-delta') {
        entry.base = options.copyDepth > 0 ? baseFor(numberAt(positionOfBase(header))) : null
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

  const candidates = entries.filter((entry) => !entry.base)
  const names = new Map<number, number>()
  for (const entry of candidates) {
    if (pacer.due) await pacer.rest()
    names.set(entry.name, 0)
    if (!entry.isCopy && !(await measure(selection, entry))) {
      throw table.missing(entry.object, entry.type)
    }
  }
  const offerBases = async (
    from: NamedObjects,
    accept: (object: number) => boolean,
  ): Promise<void> => {
    for (let at = 0; at < from.objects.length; at++) {
      if ((at & STRIDE) === 0 && pacer.due) await pacer.rest()
      const object = from.objects[at]
      const name = from.names[at]
      const offered = names.get(name) ?? Infinity
      if (offered >= BASES_PER_NAME || !accept(object)) continue
      const type = selection.type(object)
      const base = outgoing(object, type, name, true)
      if (type === 'commit' || type === 'tag' || !(await measure(selection, base))) continue
      names.set(name, offered + 1)
      candidates.push(base)
    }
  }
  if (options.thin) await offerBases(selection.theirs, () => true)
  if (whole) await offerBases(ours, inWhole)
  return { whole, entries, candidates }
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
      const depth = base.depth + 1
      if (depth > copyDepth) {
        entry.base = null
        entry.isCopy = false
        continue
      }
      const foot = (entry.foot = base.foot ?? base)
      entry.depth = depth
      foot.height = Math.max(foot.height, depth)
    }
  }
}

/** Entries by object number. */
class EntryTable {
  readonly #entries = new Map<number, Outgoing>()

  constructor(private readonly selection: Selection) {}

  get(object: number): Outgoing | undefined {
    return this.#entries.get(object)
  }

  add(object: number, name: number, isExternal: boolean): Outgoing {
    const entry = outgoing(object, this.selection.type(object), name, isExternal)
    this.#entries.set(object, entry)
    return entry
  }
}
