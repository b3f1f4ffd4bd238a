import { createHash, type Hash } from 'node:crypto'
import { pipeline } from 'node:stream'
import { crc32, createDeflate, deflateSync } from 'node:zlib'
import type { ObjectFormat } from '../object/id.js'
import { ignore } from '../stream/link.js'
import type { Pacer } from '../stream/pacer.js'
import { corrupt, cutShort } from './corrupt.js'
import { encodeDelta, indexBase } from './delta-encoder.js'
import {
  decodeEntryHeader,
  encodeEntryHeader,
  encodePackHeader,
  type EntryHeader,
  PACK_HEADER_LENGTH,
} from './header.js'
import type { ObjectSource, Outgoing } from './outgoing.js'
import type { PackReader } from './reader.js'

/** Entries are gathered into chunks of about this size. Larger ones are streamed. */
const CHUNK = 256 * 1024
/** More than this is deflated on another thread. */
const DEFLATE_AT_ONCE = 64 * 1024

export interface PackContent {
  /** A stored pack whose entries come first, as they are. */
  whole: PackReader | null
  /** The other entries, best in the order in which they are stored. A base goes before its delta. */
  entries: readonly Outgoing[]
}

export interface WriteOptions {
  format: ObjectFormat
  ofsDelta: boolean
  pacer: Pacer
  report(objects: number): void
}

/** Gives a pack's bytes, the last chunk being its checksum. */
export async function* writePack(
  { whole, entries }: PackContent,
  source: ObjectSource,
  options: WriteOptions,
): AsyncGenerator<Buffer, void> {
  const { pacer } = options
  const hash = createHash(options.format)
  const out = new Output(hash)
  let written = whole?.index.count ?? 0

  const header = encodePackHeader(written + entries.length)
  out.add(header)
  if (whole) {
    yield out.take()
    for await (const chunk of copyWhole(whole, header, hash)) {
      out.offset += chunk.length
      options.report(Math.floor((written * out.offset) / whole.file.source.size))
      yield chunk
    }
  }

  function headerOf({ type, base }: Outgoing, size: number): Buffer {
    let header: EntryHeader = { type, size }
    if (base && options.ofsDelta && !base.isExternal) {
      header = { type: 'ofs-delta', size, baseOffset: base.offset }
    } else if (base) {
      header = { type: 'ref-delta', size, baseId: source.id(base.object) }
    }
    return encodeEntryHeader(header, out.offset)
  }

  /** A stored entry's first bytes, under the header that its new place needs. */
  function addStored(entry: Outgoing, bytes: Buffer, storedAt: number, idLength: number): void {
    const stored = entry.base && decodeEntryHeader(bytes, 0, storedAt, idLength)
    if (entry.base && !stored) throw cutShort()
    if (stored) out.add(headerOf(entry, stored.size))
    out.add(stored ? bytes.subarray(stored.length) : bytes)
  }

  const waiting: Outgoing[] = []
  for (const next of entries) {
    for (let entry: Outgoing | null = next; entry?.offset === 0; entry = entry.base) {
      if (!entry.isExternal) waiting.push(entry)
    }
    for (let entry; (entry = waiting.pop());) {
      entry.offset = out.offset
      if (entry.isCopy && entry.pack) {
        const { reader, order } = entry.pack
        const rank = order.ranks[entry.position]
        const start = order.offsets[rank]
        const end = order.offsets[rank + 1]
        if (end - start <= CHUNK) {
          const bytes = reader.stored(entry.position, order)
          const stored = bytes instanceof Promise ? await bytes : bytes
          addStored(entry, stored, start, reader.index.idLength)
        } else {
          let crc: number | undefined
          for await (const chunk of reader.file.stream(start, end)) {
            if (crc === undefined) addStored(entry, chunk, start, reader.index.idLength)
            else out.add(chunk)
            crc = crc32(chunk, crc)
            yield out.take()
          }
          reader.checkCrc(entry.position, crc ?? 0)
        }
      } else {
        const content = await contentOf(entry, source, pacer)
        out.add(headerOf(entry, Buffer.isBuffer(content) ? content.length : entry.size))
        for await (const chunk of deflate(content)) {
          out.add(chunk)
          if (out.pending >= CHUNK) yield out.take()
        }
      }
      written++
      if (out.pending < CHUNK) continue
      options.report(written)
      yield out.take()
      if (pacer.due) await pacer.rest()
    }
  }
  if (out.pending > 0) yield out.take()
  yield hash.digest()
}

/** Gathers small pieces, and keeps the offset and the hash of what has been written. */
class Output {
  offset = 0
  pending = 0
  #pieces: Buffer[] = []

  constructor(private readonly hash: Hash) {}

  add(piece: Buffer): void {
    this.#pieces.push(piece)
    this.pending += piece.length
    this.offset += piece.length
  }

  take(): Buffer {
    const chunk = Buffer.concat(this.#pieces, this.pending)
    this.#pieces = []
    this.pending = 0
    this.hash.update(chunk)
    return chunk
  }
}

/** A pack's entries, added to `hash`. The stored checksum vouches for them, in place of the CRCs. */
async function* copyWhole(pack: PackReader, header: Buffer, hash: Hash): AsyncGenerator<Buffer> {
  const { file, index } = pack
  const storedHeader = await file.read(0, PACK_HEADER_LENGTH)
  const storedHash = storedHeader.equals(header)
    ? hash
    : createHash(index.format).update(storedHeader)
  for await (const chunk of file.stream(PACK_HEADER_LENGTH, pack.trailerOffset)) {
    hash.update(chunk)
    if (storedHash !== hash) storedHash.update(chunk)
    // A short range comes out of the cache, whose blocks the reader must not be able to change.
    yield chunk.length === pack.trailerOffset - PACK_HEADER_LENGTH ? Buffer.from(chunk) : chunk
  }
  if (storedHash.copy().digest('hex') !== index.packChecksum) {
    throw corrupt(`${file.source.name} does not match its checksum`)
  }
}

async function contentOf(
  entry: Outgoing,
  source: ObjectSource,
  pacer: Pacer,
): Promise<Buffer | AsyncIterable<Buffer>> {
  const { object, base, delta, size } = entry
  if (pacer.due) await pacer.rest()
  entry.delta = null
  if (!base) return size > CHUNK ? source.stream(object) : source.read(object)
  if (delta) return delta
  const index = await indexBase(await source.read(base.object), pacer)
  return (await encodeDelta(index, await source.read(object), Infinity, pacer)) as Buffer
}

function deflate(content: Buffer | AsyncIterable<Buffer>): Buffer[] | AsyncIterable<Buffer> {
  if (Buffer.isBuffer(content) && content.length <= DEFLATE_AT_ONCE) {
    return [deflateSync(content, { chunkSize: content.length + 128 })]
  }
  const pieces = Buffer.isBuffer(content) ? [content] : content
  return pipeline(pieces, createDeflate({ chunkSize: CHUNK }), ignore)
}
