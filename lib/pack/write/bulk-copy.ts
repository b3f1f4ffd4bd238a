// Copies all or most of a stored pack to the start of a new one, in one pass from end to end.
import { createHash } from 'node:crypto'
import { crc32 } from 'node:zlib'
import type { TimeSlicer } from '../../util/time-slicer.js'
import { corruptPack } from '../errors.js'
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

/**
 * Copies the wanted entries, except deltas whose base was not copied before them. Returns a
 * function that reports whether an entry was copied. Positions are those of the index.
 */
export async function* copyWantedEntries(
  pack: PackReader,
  isWanted: (position: number) => boolean,
  out: PackOutput,
  { ofsDelta, slicer }: { ofsDelta: boolean; slicer: TimeSlicer },
): AsyncGenerator<Buffer, (position: number) => boolean> {
  const { index } = pack
  const order = await pack.reverseIndex()
  const { positions, ranks, offsets } = order
  /** By rank: the offset in the new pack, or 0. */
  const newOffsets = new Float64Array(index.count)
  let rank = -1
  let crc = 0
  /** Stored bytes before this offset have been either written or skipped. */
  let handledUntil = PACK_HEADER_LENGTH
  let chunkEnd = PACK_HEADER_LENGTH

  for await (const chunk of pack.file.stream(PACK_HEADER_LENGTH, pack.trailerOffset)) {
    const chunkStart = chunkEnd
    chunkEnd += chunk.length
    const slice = (from: number, to: number): Buffer =>
      chunk.subarray(from - chunkStart, to - chunkStart)
    /** Writes the pending bytes before `end`, and skips those from there to `resume`. */
    const copyUntil = (end: number, resume = end): void => {
      if (handledUntil < end) out.add(slice(handledUntil, end))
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
        const header = isWanted(positions[rank])
          ? (decodeEntryHeader(chunk, at - chunkStart, at, index.idLength) ??
            (await pack.header(at)))
          : null
        startEntry(at, header)
      }
      const end = Math.min(offsets[rank + 1], chunkEnd)
      if (newOffsets[rank]) crc = crc32(slice(at, end), crc)
      if (newOffsets[rank] && end === offsets[rank + 1]) {
        pack.checkCrc(positions[rank], crc)
        out.entries++
      }
      at = end
      if (rank % 1024 === 0 && slicer.due) await slicer.yield()
    }
    copyUntil(chunkEnd)
    yield out.take()
  }
  return (position) => newOffsets[ranks[position]] !== 0
}
