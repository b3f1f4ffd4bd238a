// Copies a stored pack, or long parts of it, to the start of a new one, in one pass from end to end.
import { createHash } from 'node:crypto'
import { crc32 } from 'node:zlib'
import type { TimeSlicer } from '../../util/time-slicer.js'
import { corruptPack } from '../errors.js'
import { type Bits, createBits, hasBit, setBit } from '../ewah.js'
import {
  type DecodedHeader,
  decodeEntryHeader,
  encodeEntryHeader,
  type EntryHeader,
  PACK_HEADER_LENGTH,
} from '../header.js'
import type { PackReader } from '../read/reader.js'
import { baseRank } from './object-to-pack.js'
import type { PackOutput } from './output.js'

/** Unwanted entries that together are shorter than this are read, rather than skipped. */
const MIN_SKIPPED_BYTES = 256 * 1024
/** Entries between two readings of the clock. */
const STRIDE = 16_384

/**
 * Copies every entry without parsing it. Verifies the stored pack's checksum instead of the CRCs.
 */
export async function* copyWholePack(
  pack: PackReader,
  out: PackOutput,
): AsyncGenerator<Buffer, void> {
  const { file, index, trailerOffset } = pack
  const header = out.take()
  const storedHeader = await file.read(0, PACK_HEADER_LENGTH)
  const storedHash = storedHeader.equals(header)
    ? out.hash
    : createHash(index.format).update(storedHeader)
  yield header
  for await (const chunk of file.stream(PACK_HEADER_LENGTH, trailerOffset)) {
    out.hash.update(chunk)
    if (storedHash !== out.hash) storedHash.update(chunk)
    out.offset += chunk.length
    out.entries = Math.floor(index.count * (out.offset / trailerOffset))
    // A short pack is read from the cache. Copy it, so that the consumer cannot modify cached
    // blocks.
    yield chunk.length === trailerOffset - PACK_HEADER_LENGTH ? Buffer.from(chunk) : chunk
  }
  if (storedHash.copy().digest('hex') !== index.packChecksum) {
    throw corruptPack(`${file.source.name} does not match its checksum`)
  }
}

/** A part of a pack: the rank of its first entry, and the rank after its last. */
interface RankRange {
  start: number
  end: number
}

/** Some of a pack's entries, and what must be read to copy them. */
export interface WantedEntries {
  ranks: Bits
  ranges: RankRange[]
  /** The stored size of the wanted entries. */
  bytes: number
  /** The size of the ranges. */
  bytesRead: number
}

/** `positions` are those of the index. Any beyond its end are ignored. */
export async function findWantedEntries(
  pack: PackReader,
  positions: Uint32Array,
  slicer: TimeSlicer,
): Promise<WantedEntries> {
  const { count } = pack.index
  const { ranks: rankOf, offsets } = await pack.reverseIndex()
  const ranks = createBits(count)
  for (let at = 0; at < positions.length; at++) {
    if (positions[at] < count) setBit(ranks, rankOf[positions[at]])
    if (at % STRIDE === 0 && slicer.due) await slicer.yield()
  }
  const wanted: WantedEntries = { ranks, ranges: [], bytes: 0, bytesRead: 0 }
  let range: RankRange | undefined
  for (let rank = 0; rank < count; rank++) {
    if (rank % STRIDE === 0 && slicer.due) await slicer.yield()
    if (!hasBit(ranks, rank)) continue
    if (!range || offsets[rank] - offsets[range.end] >= MIN_SKIPPED_BYTES) {
      range = { start: rank, end: rank }
      wanted.ranges.push(range)
    }
    range.end = rank + 1
    wanted.bytes += offsets[rank + 1] - offsets[rank]
  }
  for (const { start, end } of wanted.ranges) wanted.bytesRead += offsets[end] - offsets[start]
  return wanted
}

interface CopyOptions {
  ofsDelta: boolean
  slicer: TimeSlicer
}

/**
 * Copies the wanted entries, except deltas whose base was not copied before them. Returns a
 * function that reports whether the entry at a position of the index was copied.
 */
export async function* copyWantedEntries(
  pack: PackReader,
  wanted: WantedEntries,
  out: PackOutput,
  options: CopyOptions,
): AsyncGenerator<Buffer, (position: number) => boolean> {
  const { ranks } = await pack.reverseIndex()
  const newOffsets = new Float64Array(pack.index.count)
  for (const range of wanted.ranges) {
    yield* copyRange(pack, range, { wanted: wanted.ranks, newOffsets, out }, options)
  }
  return (position) => newOffsets[ranks[position]] !== 0
}

interface CopyState {
  wanted: Bits
  /** By rank: the offset in the new pack, or 0. */
  newOffsets: Float64Array
  out: PackOutput
}

async function* copyRange(
  pack: PackReader,
  { start, end }: RankRange,
  { wanted, newOffsets, out }: CopyState,
  { ofsDelta, slicer }: CopyOptions,
): AsyncGenerator<Buffer, void> {
  const { index } = pack
  const order = await pack.reverseIndex()
  const { positions, offsets } = order
  let rank = start - 1
  let crc = 0
  /** Stored bytes before this offset have been either written or skipped. */
  let handledUntil = offsets[start]
  let chunkEnd = offsets[start]

  for await (const chunk of pack.file.stream(offsets[start], offsets[end])) {
    const chunkStart = chunkEnd
    chunkEnd += chunk.length
    const slice = (from: number, to: number): Buffer =>
      chunk.subarray(from - chunkStart, to - chunkStart)
    /** Writes the pending bytes before `until`, and skips those from there to `resume`. */
    const copyUntil = (until: number, resume = until): void => {
      if (handledUntil < until) out.add(slice(handledUntil, until))
      handledUntil = Math.max(handledUntil, resume)
    }
    /** Skips the entry at `at`, or assigns its new offset. `header` is null if it is not wanted. */
    const startEntry = (at: number, header: DecodedHeader | null): void => {
      const base = header ? baseRank(pack, order, header) : undefined
      if (!header || (base !== undefined && !newOffsets[base])) {
        copyUntil(at, offsets[rank + 1])
        return
      }
      const offset = out.offset + at - handledUntil
      newOffsets[rank] = offset
      if (base === undefined || header.type !== 'ofs-delta') return
      // The stored header is still valid if the distance to the base has not changed.
      if (ofsDelta && offset - newOffsets[base] === at - header.baseOffset) return
      const rewritten: EntryHeader = ofsDelta
        ? { type: 'ofs-delta', size: header.size, baseOffset: newOffsets[base] }
        : { type: 'ref-delta', size: header.size, baseId: index.hex(positions[base]) }
      copyUntil(at, at + header.length)
      out.add(encodeEntryHeader(rewritten, offset))
    }

    for (let at = chunkStart; at < chunkEnd;) {
      if (at === offsets[rank + 1]) {
        rank++
        crc = 0
        const header = hasBit(wanted, rank)
          ? (decodeEntryHeader(chunk, at - chunkStart, at, index.idLength) ??
            (await pack.header(at)))
          : null
        startEntry(at, header)
      }
      const stop = Math.min(offsets[rank + 1], chunkEnd)
      if (newOffsets[rank]) crc = crc32(slice(at, stop), crc)
      if (newOffsets[rank] && stop === offsets[rank + 1]) {
        pack.checkCrc(positions[rank], crc)
        out.entries++
      }
      at = stop
      if (rank % 1024 === 0 && slicer.due) await slicer.yield()
    }
    copyUntil(chunkEnd)
    yield out.take()
  }
}
