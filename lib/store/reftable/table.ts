// See git's technical/reftable, "File format" and "Reading the index".
import type { ObjectFormat } from '../../object/id.js'
import { inflateInto } from '../../pack/inflate.js'
import type { ByteSource } from '../../pack/read/byte-source.js'
import type { PackCache } from '../../pack/read/cache.js'
import { CachedFile } from '../../pack/read/cached-file.js'
import type { MaybePromise } from '../../util/maybe-promise.js'
import { bisect } from '../../util/sort.js'
import { compareText, toLatin1 } from '../../util/text.js'
import { TimeSlicer } from '../../util/time-slicer.js'
import { type Block, BLOCK_HEADER_LENGTH, readBlock } from './block.js'
import { malformedTable } from './fields.js'
import {
  indexCodec,
  type IndexRecord,
  logCodec,
  type LogRecord,
  type RecordCodec,
  refCodec,
  type RefRecord,
} from './records.js'
import * as frame from './header-footer.js'

const MAX_BATCH_LENGTH = 1024

interface PlacedBlock extends Block {
  type: number
  position: number
  /** The position of the block after it. */
  next: number
}

/** The position of a section's first block, and of its index if it has one. */
interface Section {
  start: number
  index: number
}

/** One reftable, read a block at a time through the cache that packs use. */
export class Reftable {
  /** The block that the last seek found, and a range of keys in it. Most seeks come in order. */
  #lastSeek: { block: PlacedBlock; low: string; high: string } | undefined
  /** The refs from the last name looked up to the end of its block. Empty if no ref follows it. */
  #ahead: { from: string; refs: RefRecord[] } | undefined

  private constructor(
    readonly file: CachedFile,
    readonly header: frame.TableHeader & { length: number },
    private readonly footer: frame.TableFooter,
    readonly hasLogs: boolean,
  ) {}

  static async open(
    source: ByteSource,
    format: ObjectFormat,
    cache?: PackCache,
  ): Promise<Reftable> {
    const { name, size } = source
    const file = new CachedFile(source, cache)
    const start = await file.read(0, frame.MAX_HEADER_LENGTH)
    const header = frame.decodeHeader(name, start)
    const footerLength = frame.headerAndFooterLength(header.length) - header.length
    if (size < header.length + footerLength) throw malformedTable(name, 'it is cut short')
    const end = await file.read(size - footerLength, footerLength)
    const footer = frame.decodeFooter(name, start.subarray(0, header.length), end)
    if (header.objectFormat !== format) throw malformedTable(name, `its ids are not ${format} ones`)
    const [firstType] = await file.read(header.length, 1)
    return new Reftable(file, header, footer, footer.logs > 0 || firstType === logCodec.blockType)
  }

  /** The total size of its blocks, in bytes. */
  get size(): number {
    return this.file.source.size - frame.headerAndFooterLength(this.header.length)
  }

  /** Returns a ref's record. Names looked up in order are mostly found without a read. */
  get(name: string): MaybePromise<RefRecord | undefined> {
    const ahead = this.#ahead
    if (!ahead || compareText(name, ahead.from) < 0) return this.#readAhead(name)
    const { refs } = ahead
    const found = refs.at(bisect(refs.length, (at) => compareText(refs[at].name, name) < 0))
    if (!found && refs.length > 0) return this.#readAhead(name)
    return found?.name === name ? found : undefined
  }

  /** The records, deletions too, of the refs whose names start with `prefix`. */
  refs(prefix = ''): AsyncIterable<RefRecord[]> {
    const section = { start: 0, index: this.footer.refIndex }
    return this.#scan(refCodec, section, toLatin1(prefix), ({ name }) => name.startsWith(prefix))
  }

  /** The log of one ref or of all, each newest first. */
  logs(name?: string): AsyncIterable<LogRecord[]> {
    const section = { start: this.footer.logs, index: this.footer.logIndex }
    const from = name === undefined ? '' : `${toLatin1(name)}\0`
    return this.#scan(logCodec, section, from, (log) => name === undefined || log.name === name)
  }

  async #readAhead(from: string): Promise<RefRecord | undefined> {
    let refs: RefRecord[] = []
    const section = { start: 0, index: this.footer.refIndex }
    for await (refs of this.#scan(refCodec, section, toLatin1(from), () => true)) {
      if (refs.length > 0) break
    }
    this.#ahead = { from, refs }
    return refs.at(0)?.name === from ? refs[0] : undefined
  }

  /** The first entry that is not before `key`, in the index blocks from `position` on. */
  async #indexEntry(position: number, key: string): Promise<IndexRecord | undefined> {
    let block = await this.#block(position)
    for (; block; block = await this.#block(block.next, block.type)) {
      const entry = readBlock(block, indexCodec, key).next().value
      if (entry) return entry
    }
    return undefined
  }

  async *#scan<T>(
    codec: RecordCodec<T>,
    section: Section,
    from: string,
    isWanted: (record: T) => boolean,
  ): AsyncIterable<T[]> {
    const slicer = new TimeSlicer()
    let block = await this.#seek(codec, section, from)
    for (; block; block = await this.#block(block.next, block.type)) {
      let batch = []
      for (const record of readBlock(block, codec, from)) {
        if (!isWanted(record)) {
          yield batch
          return
        }
        if (batch.push(record) < MAX_BATCH_LENGTH) continue
        yield batch
        batch = []
        if (slicer.due) await slicer.yield()
      }
      yield batch
      if (slicer.due) await slicer.yield()
    }
  }

  /**
   * Returns the block at which to start searching for a key, or null if the section ends before it.
   */
  async #seek<T>(
    codec: RecordCodec<T>,
    section: Section,
    key: string,
  ): Promise<PlacedBlock | null> {
    const last = this.#lastSeek
    if (last?.block.type === codec.blockType) {
      const { block, low, high } = last
      if (section.index === 0 ? block.position === section.start : key >= low && key <= high)
        return block
    }
    if (section.index === 0 || key === '') {
      const block = await this.#block(section.start, codec.blockType)
      if (block) this.#lastSeek = { block, low: '', high: '' }
      else if (section.start > 0) this.#fail('a section is not where it should be')
      return block
    }
    return this.#seekByIndex(codec.blockType, section.index, key)
  }

  /** Descends an index from its root, which git may spread over several blocks. */
  async #seekByIndex(type: number, root: number, key: string): Promise<PlacedBlock | null> {
    for (let position = root, high = ''; ;) {
      const block = await this.#block(position)
      if (block?.type === type) {
        this.#lastSeek = { block, low: key, high }
        return block
      }
      if (block?.type !== indexCodec.blockType) this.#fail('an index leads to no block')
      const entry = await this.#indexEntry(position, key)
      if (!entry) return null
      if (entry.position >= position) this.#fail('an index leads in a circle')
      position = entry.position
      high = entry.key
    }
  }

  /** The block at a position. Null past the last, or if it is not of the type expected. */
  async #block(position: number, expected?: number): Promise<PlacedBlock | null> {
    const { file, header } = this
    const end = header.length + this.size
    const start = (position === 0 ? header.length : 0) + BLOCK_HEADER_LENGTH
    if (position + start > end) return null
    const blockHeader = await file.read(position + start - BLOCK_HEADER_LENGTH, BLOCK_HEADER_LENGTH)
    const [type, length] = [blockHeader[0], blockHeader.readUIntBE(1, 3)]
    if (!'riog'.includes(String.fromCharCode(type))) this.#fail('a block is of no known type')
    if (expected !== undefined && type !== expected) return null
    if (length < start + 2) this.#fail('a block is too short')
    const common = { table: file.source.name, header, type, position, start }

    if (type === logCodec.blockType) {
      const deflated = await file.read(position + start, length + (length >> 3) + 1024)
      const bytes = Buffer.alloc(length + 1)
      const used = this.#inflate(deflated, length - start, bytes.subarray(start))
      return { ...common, bytes: bytes.subarray(0, length), next: position + start + used }
    }
    if (position + length > end) this.#fail('a block runs past the end')
    const bytes = await file.read(position, length + 1)
    const isPadded = bytes[length] === 0 && header.blockSize > 0
    const paddedLength = isPadded ? Math.ceil(length / header.blockSize) * header.blockSize : length
    return { ...common, bytes: bytes.subarray(0, length), next: position + paddedLength }
  }

  #inflate(deflated: Buffer, size: number, output: Buffer): number {
    try {
      const used = inflateInto(deflated, 0, size, output)
      if (used >= 0) return used
    } catch {
      // That error describes a pack, so it is replaced below.
    }
    return this.#fail('a log block cannot be inflated')
  }

  #fail(problem: string): never {
    throw malformedTable(this.file.source.name, problem)
  }
}
