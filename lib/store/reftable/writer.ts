// See git's technical/reftable, "File format".
import { deflateSync } from 'node:zlib'
import { GitError } from '../../errors.js'
import { fromLatin1 } from '../../util/text.js'
import { TimeSlicer } from '../../util/time-slicer.js'
import { inBatches } from '../refs/sorted-batches.js'
import type { Batches } from '../refs/storage.js'
import { BlockWriter } from './block.js'
import { encodeFooter, encodeHeader, type TableHeader } from './header-footer.js'
import { ObjectMap } from './object-map.js'
import {
  indexCodec,
  type IndexRecord,
  logCodec,
  type LogRecord,
  objectEncoder,
  type RecordEncoder,
  refCodec,
  type RefRecord,
} from './records.js'

export const DEFAULT_BLOCK_SIZE = 4096
const MAX_BLOCK_SIZE = 2 ** 24 - 1
const CHUNK_BYTES = 256 * 1024
/** With fewer ref blocks than this, an index does not speed up a search. */
const MIN_BLOCKS_TO_INDEX = 4

/** What goes into a table. Refs are in byte order; logs too, and newest first for each name. */
export interface TableContent extends Omit<TableHeader, 'blockSize'> {
  blockSize?: number
  refs: Batches<RefRecord>
  logs: Batches<LogRecord>
}

/** Yields the bytes of a table as its records arrive. */
export async function* writeTable(content: TableContent): AsyncIterable<Buffer> {
  const header = { ...content, blockSize: content.blockSize ?? DEFAULT_BLOCK_SIZE }
  const file = new TableFile(header)
  const footer = { refIndex: 0, objects: 0, abbreviation: 0, objectIndex: 0, logs: 0, logIndex: 0 }

  const objects = new ObjectMap()
  const refBlocks = yield* file.section(refCodec, content.refs, (ref, at) => objects.add(ref, at))
  if (refBlocks.length >= MIN_BLOCKS_TO_INDEX) {
    footer.refIndex = yield* file.index(refBlocks)
    // A position takes at most six bytes, so a list this long still fits a block.
    const { keyLength, records } = await objects.finish(header.blockSize / 8)
    const objectBlocks = yield* file.section(objectEncoder, records)
    footer.objects = objectBlocks.at(0)?.position ?? 0
    footer.abbreviation = objectBlocks.length > 0 ? keyLength : 0
    footer.objectIndex = yield* file.index(objectBlocks)
  }
  file.stopAligning()
  const logBlocks = yield* file.section(logCodec, content.logs)
  footer.logs = logBlocks.at(0)?.position ?? 0
  footer.logIndex = yield* file.index(logBlocks)
  yield file.end(encodeFooter(file.start, footer))
}

/** Writes a table's blocks in sequence, with their padding. */
class TableFile {
  readonly start: Buffer
  readonly #slicer = new TimeSlicer()
  #chunks: Buffer[] = []
  #written = 0
  #yielded = 0
  /** The padding after the last block. It is written only if another block follows. */
  #padding = 0
  #isAligned = true

  constructor(private readonly header: TableHeader) {
    this.start = encodeHeader(header)
  }

  /** Writes records into blocks. Returns an index record for each block. */
  async *section<T>(
    codec: RecordEncoder<T>,
    batches: Batches<T>,
    onPlaced?: (record: T, position: number) => void,
  ): AsyncGenerator<Buffer, IndexRecord[]> {
    const { blockSize } = this.header
    const blocks: IndexRecord[] = []
    const block = new BlockWriter(codec, this.header)
    const isLog = codec.blockType === logCodec.blockType
    // Only index and log blocks may exceed the block size. An index block needs two entries, so
    // that each level is smaller than the one below.
    const minRecords = codec.blockType === indexCodec.blockType ? 2 : isLog ? 1 : 0
    const add = (key: string, record: T): boolean =>
      block.add(key, record, block.count < minRecords ? MAX_BLOCK_SIZE : blockSize)
    const flush = (): void => {
      if (block.count === 0) return
      blocks.push({ key: block.lastKey, position: this.#position })
      const [head, body] = block.end()
      this.#append(head, isLog ? deflateSync(body) : body)
      block.begin()
    }

    block.begin(this.#written === 0 ? this.start.toString('latin1') : '')
    for await (const batch of batches) {
      for (const record of batch) {
        const key = codec.key(record)
        if (key <= block.lastKey) throw invalidRecord(key, 'is out of order')
        if (!add(key, record)) {
          flush()
          if (!add(key, record))
            throw invalidRecord(key, `does not fit a block of ${blockSize} bytes`)
        }
        onPlaced?.(record, this.#position)
      }
      if (this.#written - this.#yielded >= CHUNK_BYTES) yield this.#take()
      if (this.#slicer.due) await this.#slicer.yield()
    }
    flush()
    return blocks
  }

  /** Writes index levels until one block covers everything. Returns that block's position. */
  async *index(blocks: IndexRecord[]): AsyncGenerator<Buffer, number> {
    if (blocks.length < 2) return 0
    while (blocks.length > 1) blocks = yield* this.section(indexCodec, inBatches(blocks))
    return blocks[0].position
  }

  stopAligning(): void {
    this.#isAligned = false
    this.#padding = 0
  }

  end(footer: Buffer): Buffer {
    this.#chunks.push(...(this.#written === 0 ? [this.start, footer] : [footer]))
    return this.#take()
  }

  get #position(): number {
    return this.#written + this.#padding
  }

  #append(head: Buffer, body: Buffer): void {
    const { blockSize } = this.header
    this.#chunks.push(Buffer.alloc(this.#padding), head, body)
    this.#written = this.#position + head.length + body.length
    this.#padding = this.#isAligned ? (blockSize - (this.#written % blockSize)) % blockSize : 0
  }

  #take(): Buffer {
    this.#yielded = this.#written
    return Buffer.concat(this.#chunks.splice(0))
  }
}

function invalidRecord(key: string, problem: string): GitError {
  return new GitError('INVALID_ARGUMENT', `the ref '${fromLatin1(key.slice(0, 200))}' ${problem}`)
}
