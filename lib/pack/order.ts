import { Pacer } from '../stream/pacer.js'
import { corrupt } from './corrupt.js'
import { PACK_HEADER_LENGTH } from './header.js'
import type { PackIndex } from './idx.js'
import { indexInSorted, sortedOrder } from './sort.js'

/** The reverse index. An object's *rank* is its place in the pack, as bitmaps count. */
export interface PackOrder {
  /** By rank, the position in the index. */
  readonly positions: Uint32Array
  /** By position in the index, the rank. */
  readonly ranks: Uint32Array
  /** By rank, the offset. One more, the trailer's, follows: an entry ends at `offsets[rank + 1]`. */
  readonly offsets: Float64Array
  /** The rank of the entry that starts at `offset`, or -1. */
  rankAt(offset: number): number
}

export async function packOrder(index: PackIndex, trailerOffset: number): Promise<PackOrder> {
  const { count } = index
  const offsetOf = (position: number): number => {
    const offset = index.offset(position)
    if (offset >= PACK_HEADER_LENGTH && offset < trailerOffset) return offset
    throw corrupt(`its index puts ${index.hex(position)} out of bounds`)
  }
  const positions = await sortedOrder(
    count,
    (position) => offsetOf(position) / trailerOffset,
    (a, b) => index.offset(a) - index.offset(b),
  )
  const ranks = new Uint32Array(count)
  const offsets = new Float64Array(count + 1)
  const pacer = new Pacer()
  for (let rank = 0; rank < count; rank++) {
    ranks[positions[rank]] = rank
    offsets[rank] = index.offset(positions[rank])
    if (rank % 4096 === 0 && pacer.due) await pacer.rest()
  }
  offsets[count] = trailerOffset
  return { positions, ranks, offsets, rankAt: (offset) => indexInSorted(offsets, count, offset) }
}
