import { binarySearch } from '../../util/sort.js'
import { TimeSlicer } from '../../util/time-slicer.js'
import { corruptPack } from '../errors.js'
import { PACK_HEADER_LENGTH } from '../header.js'
import type { PackIndex } from '../idx.js'

/** Maps between index order and pack order. An object's *rank* is its place in pack order. */
export interface ReverseIndex {
  /** By rank, the position in the index. */
  readonly positions: Uint32Array
  /** By position in the index, the rank. */
  readonly ranks: Uint32Array
  /** By rank, the offset. One more, the trailer's, follows: an entry ends at `offsets[rank + 1]`. */
  readonly offsets: Float64Array
  /** The rank of the entry that starts at `offset`, or -1. */
  rankAt(offset: number): number
}

const RADIX = 2048
const SLICE = 16_384

interface Entries {
  offsets: Float64Array
  positions: Uint32Array
}

/**
 * Uses a radix sort. `bucketSort` needs evenly spread keys, and the offsets of small deltas
 * cluster.
 */
export async function buildReverseIndex(
  index: PackIndex,
  trailerOffset: number,
): Promise<ReverseIndex> {
  const { count } = index
  const slicer = new TimeSlicer()
  const inSlices = async (work: (start: number, end: number) => void): Promise<void> => {
    for (let start = 0; start < count; start += SLICE) {
      work(start, Math.min(count, start + SLICE))
      if (slicer.due) await slicer.yield()
    }
  }
  let [from, to] = [0, 1].map((): Entries => ({
    offsets: new Float64Array(count + 1),
    positions: new Uint32Array(count),
  }))
  await inSlices((start, end) => readOffsets(index, trailerOffset, from, start, end))
  for (let unit = 1; unit < trailerOffset; unit *= RADIX) {
    const cursors = new Uint32Array(RADIX + 1)
    await inSlices((start, end) => countDigits(from, 1 / unit, cursors, start, end))
    for (let digit = 1; digit < RADIX; digit++) cursors[digit] += cursors[digit - 1]
    await inSlices((start, end) => distribute(from, to, 1 / unit, cursors, start, end))
    ;[from, to] = [to, from]
  }
  const ranks = to.positions
  await inSlices((start, end) => {
    for (let rank = start; rank < end; rank++) ranks[from.positions[rank]] = rank
  })
  from.offsets[count] = trailerOffset
  return toReverseIndex(from, ranks)
}

/** A separate function, so that the closure does not keep the sort's working memory alive. */
function toReverseIndex({ offsets, positions }: Entries, ranks: Uint32Array): ReverseIndex {
  const rankAt = (offset: number): number => binarySearch(offsets, ranks.length, offset)
  return { positions, ranks, offsets, rankAt }
}

function readOffsets(
  index: PackIndex,
  limit: number,
  into: Entries,
  start: number,
  end: number,
): void {
  for (let position = start; position < end; position++) {
    const offset = index.offset(position)
    if (offset < PACK_HEADER_LENGTH || offset >= limit) {
      throw corruptPack(`its index puts ${index.hex(position)} out of bounds`)
    }
    into.offsets[position] = offset
    into.positions[position] = position
  }
}

function countDigits(
  { offsets }: Entries,
  scale: number,
  counts: Uint32Array,
  start: number,
  end: number,
): void {
  for (let at = start; at < end; at++) counts[((offsets[at] * scale) & (RADIX - 1)) + 1]++
}

function distribute(
  { offsets, positions }: Entries,
  to: Entries,
  scale: number,
  cursors: Uint32Array,
  start: number,
  end: number,
): void {
  for (let at = start; at < end; at++) {
    const place = cursors[(offsets[at] * scale) & (RADIX - 1)]++
    to.offsets[place] = offsets[at]
    to.positions[place] = positions[at]
  }
}
