import { crc32 } from 'node:zlib'
import { isPromise } from '../../util/maybe-promise.js'
import type { TimeSlicer } from '../../util/time-slicer.js'
import { corruptPack, truncatedPack } from '../errors.js'
import { decodeEntryHeader, encodeEntryHeader, type EntryHeader } from '../header.js'
import type { PackReader } from '../read/reader.js'
import type { ReverseIndex } from '../read/reverse-index.js'
import { deflateChunks } from './deflate.js'
import { encodeDelta, indexBase } from './delta-encoder.js'
import type { ObjectContents, ObjectToPack } from './object-to-pack.js'
import { OUTPUT_CHUNK_BYTES, type PackOutput } from './output.js'

export interface WriteEntriesOptions {
  source: ObjectContents
  ofsDelta: boolean
  /** The zlib level for the entries that are not copied. */
  level?: number
  slicer: TimeSlicer
}

/**
 * Writes entries in the given order, except that a base precedes its delta. Stored order is the
 * fastest to read. Yields each chunk of the output as it fills.
 */
export async function* writeEntries(
  entries: readonly ObjectToPack[],
  out: PackOutput,
  { source, ofsDelta, level, slicer }: WriteEntriesOptions,
): AsyncGenerator<Buffer, void> {
  function addHeader({ type, base }: ObjectToPack, size: number): void {
    let header: EntryHeader = { type, size }
    if (base && ofsDelta && !base.isExternal) {
      header = { type: 'ofs-delta', size, baseOffset: base.offset }
    } else if (base) {
      header = { type: 'ref-delta', size, baseId: source.id(base.object) }
    }
    out.add(encodeEntryHeader(header, out.offset))
  }

  /** Adds the first bytes of a stored entry. A delta's header is rewritten for its new offset. */
  function addStored(
    entry: ObjectToPack,
    bytes: Buffer,
    { index }: PackReader,
    start: number,
  ): void {
    const stored = entry.base && decodeEntryHeader(bytes, 0, start, index.idLength)
    if (entry.base && !stored) throw truncatedPack()
    if (stored) addHeader(entry, stored.size)
    out.add(stored ? bytes.subarray(stored.length) : bytes)
  }

  async function* copyLarge(
    entry: ObjectToPack,
    reader: PackReader,
    order: ReverseIndex,
  ): AsyncGenerator<Buffer> {
    const rank = order.ranks[entry.position]
    // The CRC below is known only after the entry has been sent.
    if ((await source.isStoredTwice(entry.object)) && !(await reader.isIntact(entry.position))) {
      const damage = corruptPack(
        `${source.id(entry.object)} is damaged in ${reader.file.source.name}`,
      )
      yield* replaceDamaged(entry, damage)
      return
    }
    let crc: number | undefined
    for await (const chunk of reader.file.stream(order.offsets[rank], order.offsets[rank + 1])) {
      if (crc === undefined) addStored(entry, chunk, reader, order.offsets[rank])
      else out.add(chunk)
      crc = crc32(chunk, crc)
      yield out.take()
    }
    reader.checkCrc(entry.position, crc ?? 0)
  }

  /** Writes another copy of an object whose stored entry cannot be read. */
  async function* replaceDamaged(entry: ObjectToPack, error: unknown): AsyncGenerator<Buffer> {
    entry.base = null
    yield* compress(entry, await source.recover(entry.object, error))
  }

  async function* compress(entry: ObjectToPack, given?: Buffer): AsyncGenerator<Buffer> {
    if (slicer.due) await slicer.yield()
    const content = given ?? (await contentOf(entry, source, slicer))
    addHeader(entry, Buffer.isBuffer(content) ? content.length : entry.size)
    for await (const chunk of deflateChunks(content, level)) {
      out.add(chunk)
      if (out.isFull) yield out.take()
    }
  }

  const waiting: ObjectToPack[] = []
  for (const next of entries) {
    for (let entry: ObjectToPack | null = next; entry?.offset === 0; entry = entry.base) {
      if (!entry.isExternal) waiting.push(entry)
    }
    for (let entry = waiting.pop(); entry; entry = waiting.pop()) {
      entry.offset = out.offset
      if (entry.isReused && entry.pack) {
        const { reader, order } = entry.pack
        const rank = order.ranks[entry.position]
        const start = order.offsets[rank]
        if (order.offsets[rank + 1] - start > OUTPUT_CHUNK_BYTES)
          yield* copyLarge(entry, reader, order)
        else {
          try {
            const found = reader.rawEntry(entry.position, order)
            addStored(entry, isPromise(found) ? await found : found, reader, start)
          } catch (error) {
            yield* replaceDamaged(entry, error)
          }
        }
      } else if (entry.deflated) {
        addHeader(entry, entry.deflated.size)
        out.add(entry.deflated.data)
        entry.deflated = null
      } else {
        yield* compress(entry)
      }
      if (++out.entries % 256 === 0 && slicer.due) await slicer.yield()
      if (out.isFull) yield out.take()
    }
  }
}

async function contentOf(
  entry: ObjectToPack,
  source: ObjectContents,
  slicer: TimeSlicer,
): Promise<Buffer | AsyncIterable<Buffer>> {
  const { object, base, size } = entry
  if (!base) return size > OUTPUT_CHUNK_BYTES ? source.stream(object) : source.read(object)
  const index = await indexBase(await source.read(base.object), slicer)
  return (await encodeDelta(index, await source.read(object), Infinity, slicer)) as Buffer
}
