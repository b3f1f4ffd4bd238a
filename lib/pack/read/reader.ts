import { setImmediate as nextTurn } from 'node:timers/promises'
import { crc32 } from 'node:zlib'
import { checkLimit, type LimitOptions, type Limits, limitsOf } from '../../limits.js'
import type { GitObject, ObjectType } from '../../object/id.js'
import {
  andThen,
  awaitStep,
  isPromise,
  type MaybeAsyncSteps,
  type MaybePromise,
  runSteps,
} from '../../util/maybe-promise.js'
import { applyDelta, DeltaCursor, MAX_DELTA_HEADER_LENGTH } from '../delta.js'
import { corruptPack, DELTA_CYCLE, truncatedPack } from '../errors.js'
import { checkBufferedSize, MAX_SYNC_INFLATE } from '../expansion-limits.js'
import {
  type DecodedHeader,
  decodeEntryHeader,
  decodePackHeader,
  isDelta,
  MAX_ENTRY_HEADER_LENGTH,
  PACK_HEADER_LENGTH,
} from '../header.js'
import type { PackIndex } from '../idx.js'
import {
  DEFLATED_START_BYTES,
  deflatedSizeBound,
  inflateChunks,
  inflateInto,
  inflateStart,
} from '../inflate.js'
import type { ByteSource } from './byte-source.js'
import { type FileCache, type PackCache, sharedCache } from './cache.js'
import { CachedFile } from './cached-file.js'
import { buildReverseIndex, type ReverseIndex } from './reverse-index.js'

/** Bytes that one chain of deltas may produce before it yields to the event loop. */
const BYTES_PER_TURN = 8 * 1024 * 1024

export interface PackReaderOptions extends LimitOptions {
  cache?: PackCache
}

interface Entry {
  offset: number
  header: DecodedHeader
}

/**
 * Reads a stored pack's objects by offset; `index` maps ids to offsets. A method whose data is
 * cached returns a value rather than a promise. Returned buffers are shared: never write to them.
 *
 * A delta is resolved by following its chain back to a whole or cached object, then applying each
 * delta in turn. `DeltaResolver` and `DeltaTreeReader` explain why they do not work this way.
 */
export class PackReader {
  readonly file: CachedFile
  /** Where the entries end and the checksum starts. */
  readonly trailerOffset: number
  readonly #bases: FileCache<GitObject>
  readonly #limits: Limits
  #reverseIndex?: Promise<ReverseIndex>
  /** The reverse index, once it is built. */
  #order?: ReverseIndex

  constructor(
    source: ByteSource,
    readonly index: PackIndex,
    { cache = sharedCache, limits }: PackReaderOptions = {},
  ) {
    this.file = new CachedFile(source, cache)
    this.trailerOffset = source.size - index.idLength
    this.#bases = cache.newBaseCache()
    this.#limits = limitsOf({ limits })
  }

  /** Checks that the pack is the one that its index describes. */
  async verify(): Promise<void> {
    const { file, index } = this
    if (this.trailerOffset < PACK_HEADER_LENGTH) throw truncatedPack()
    const count = decodePackHeader(await file.read(0, PACK_HEADER_LENGTH))
    const checksum = (await file.read(this.trailerOffset, index.idLength)).toString('hex')
    if (count !== index.count || checksum !== index.packChecksum) {
      throw corruptPack(`${file.source.name} does not match its index`)
    }
  }

  reverseIndex(): Promise<ReverseIndex> {
    this.#reverseIndex ??= buildReverseIndex(this.index, this.trailerOffset).then((order) => {
      this.#order = order
      return order
    })
    return this.#reverseIndex
  }

  read(offset: number): MaybePromise<GitObject> {
    return this.#bases.get(offset) ?? runSteps(this.#read(offset))
  }

  /** An object's type, from headers alone. */
  type(offset: number): MaybePromise<ObjectType> {
    return andThen(this.header(offset), (header) =>
      isDelta(header.type) ? runSteps(this.#type(offset)) : header.type,
    )
  }

  info(offset: number): MaybePromise<{ type: ObjectType; size: number }> {
    return runSteps(this.#info(offset))
  }

  /** An object's content in pieces. Only one that is stored as a delta is held whole. */
  async *stream(offset: number): AsyncGenerator<Buffer, void> {
    const header = await this.header(offset)
    if (header.size > MAX_SYNC_INFLATE && !isDelta(header.type))
      yield* this.#inflateChunks({ offset, header })
    else yield (await this.read(offset)).data
  }

  header(offset: number): MaybePromise<DecodedHeader> {
    if (!(offset >= PACK_HEADER_LENGTH && offset < this.trailerOffset)) {
      throw corruptPack(`${this.file.source.name} has no entry at ${offset}`)
    }
    const { idLength } = this.index
    const block = this.file.block(offset)
    const start = offset % this.file.source.blockSize
    const decode = (bytes: Buffer): MaybePromise<DecodedHeader> =>
      decodeEntryHeader(bytes, start, offset, idLength) ??
      runSteps(this.#headerAcrossBlocks(offset))
    return isPromise(block) ? block.then(decode) : decode(block)
  }

  /** The stored bytes of the entry at an index position, header included, checked by their CRC. */
  rawEntry(position: number, order: ReverseIndex): MaybePromise<Buffer> {
    const rank = order.ranks[position]
    const bytes = this.file.read(order.offsets[rank], order.offsets[rank + 1] - order.offsets[rank])
    const checked = (entry: Buffer): Buffer => {
      this.checkCrc(position, crc32(entry))
      return entry
    }
    return isPromise(bytes) ? bytes.then(checked) : checked(bytes)
  }

  /** Checks the CRC of an entry that the caller copied with `file.stream()`. */
  checkCrc(position: number, crc: number): void {
    if (crc === this.index.crc(position)) return
    throw corruptPack(`${this.index.hex(position)} is damaged in ${this.file.source.name}`)
  }

  /** Whether the entry at an index position matches its CRC. */
  async isIntact(position: number): Promise<boolean> {
    const { ranks, offsets } = await this.reverseIndex()
    const [start, end] = offsets.subarray(ranks[position])
    const isShort = end - start <= this.file.source.blockSize
    const chunks = isShort
      ? [await this.file.read(start, end - start)]
      : this.file.stream(start, end)
    let crc = 0
    for await (const chunk of chunks) crc = crc32(chunk, crc)
    return crc === this.index.crc(position)
  }

  /** The delta at an offset, without reading its base. Null if the entry is not a delta. */
  async readDelta(offset: number): Promise<{ baseId: string; data: Buffer } | null> {
    const header = await this.header(offset)
    let baseId = header.type === 'ref-delta' ? header.baseId : undefined
    if (header.type === 'ofs-delta') {
      const order = await this.reverseIndex()
      const rank = order.rankAt(header.baseOffset)
      if (rank >= 0) baseId = this.index.hex(order.positions[rank])
    }
    return baseId ? { baseId, data: await runSteps(this.#inflate({ offset, header })) } : null
  }

  /** Removes this pack's blocks and bases from the cache. */
  release(): void {
    this.file.release()
    this.#bases.clear()
  }

  *#read(offset: number): MaybeAsyncSteps<GitObject> {
    const deltas: Entry[] = []
    const root = yield* this.#followChain(offset, deltas)
    let object: GitObject
    if ('data' in root) object = root
    else {
      object = { type: root.header.type as ObjectType, data: yield* this.#inflate(root) }
      // Cache trees too: walks read the newest first, and the older ones are deltas of it.
      if (deltas.length > 0 || object.type === 'tree') this.#cacheBase(root.offset, object)
    }
    for (let produced = 0, entry = deltas.pop(); entry; entry = deltas.pop()) {
      const data = applyDelta(object.data, yield* this.#inflate(entry), this.allocate)
      object = { type: object.type, data }
      this.#cacheBase(entry.offset, object)
      produced += data.length + 4096
      if (produced < BYTES_PER_TURN) continue
      produced = 0
      yield nextTurn()
    }
    return object
  }

  *#type(offset: number): MaybeAsyncSteps<ObjectType> {
    const root = yield* this.#followChain(offset, [])
    return 'data' in root ? root.type : (root.header.type as ObjectType)
  }

  *#info(offset: number): MaybeAsyncSteps<{ type: ObjectType; size: number }> {
    const header = yield* awaitStep(this.header(offset))
    if (!isDelta(header.type)) return { type: header.type, size: header.size }
    const type = yield* this.#type(offset)
    const input = yield* awaitStep(this.file.read(offset + header.length, DEFLATED_START_BYTES))
    let start: Buffer = Buffer.allocUnsafe(Math.min(header.size, MAX_DELTA_HEADER_LENGTH))
    if (start.length === header.size || inflateStart(input, start) < start.length) {
      start = yield* this.#inflate({ offset, header }, MAX_DELTA_HEADER_LENGTH)
    }
    return { type, size: new DeltaCursor(start).resultSize }
  }

  /**
   * Follows bases to a cached object or a whole entry, and adds each delta on the way to `deltas`.
   */
  *#followChain(offset: number, deltas: Entry[]): MaybeAsyncSteps<GitObject | Entry> {
    for (;;) {
      const cached = this.#bases.get(offset)
      if (cached) return cached
      const header = yield* awaitStep(this.header(offset))
      const entry = { offset, header }
      if (header.type === 'ofs-delta') offset = header.baseOffset
      else if (header.type === 'ref-delta') offset = this.#offsetOfBase(header.baseId)
      else return entry
      if (deltas.push(entry) >= this.index.count) throw corruptPack(`its ${DELTA_CYCLE}`)
      checkLimit(this.#limits, 'deltaDepth', deltas.length, 'deltas in a chain, or a cycle of them')
    }
  }

  #offsetOfBase(id: string): number {
    const position = this.index.findBase(id)
    if (position < 0) throw corruptPack(`${this.file.source.name} lacks ${id}, the base of a delta`)
    return this.index.offset(position)
  }

  *#headerAcrossBlocks(offset: number): MaybeAsyncSteps<DecodedHeader> {
    const bytes = yield* awaitStep(this.file.read(offset, MAX_ENTRY_HEADER_LENGTH))
    const header = decodeEntryHeader(bytes, 0, offset, this.index.idLength)
    if (!header) throw truncatedPack()
    return header
  }

  /** An entry's data: all of it, or at least its first `wanted` bytes. */
  *#inflate(entry: Entry, wanted = entry.header.size): MaybeAsyncSteps<Buffer> {
    const { size, length } = entry.header
    if (size > MAX_SYNC_INFLATE) return yield* awaitStep(this.#inflateAsync(entry, wanted))
    const start = entry.offset + length
    if (start >= this.trailerOffset) throw truncatedPack()
    const output = this.allocate(size, 1)
    const block = yield* awaitStep(this.file.block(start))
    const at = start % this.file.source.blockSize
    const room = block.length - at
    const bound = deflatedSizeBound(size)
    const stored = room < bound ? this.#deflatedSize(entry) : undefined
    const mayFit = room >= (stored ?? size >> 3)
    if (!mayFit || inflateInto(block, at, size, output) < 0) {
      const enough = yield* awaitStep(this.file.read(start, Math.min(stored ?? bound, bound)))
      if (inflateInto(enough, 0, size, output) < 0)
        return yield* awaitStep(this.#inflateAsync(entry, size))
    }
    return output.subarray(0, size)
  }

  /** The length of an entry's deflated data, if the reverse index has been built. */
  #deflatedSize({ offset, header }: Entry): number | undefined {
    const order = this.#order
    const rank = order ? order.rankAt(offset) : -1
    return order && rank >= 0 ? order.offsets[rank + 1] - offset - header.length : undefined
  }

  async #inflateAsync(entry: Entry, wanted: number): Promise<Buffer> {
    const data = this.allocate(wanted)
    let filled = 0
    for await (const piece of this.#inflateChunks(entry)) {
      filled += piece.copy(data, filled)
      if (filled === wanted && wanted < entry.header.size) break
    }
    return data
  }

  #inflateChunks({ offset, header }: Entry): AsyncGenerator<Buffer> {
    const chunks = this.file.stream(offset + header.length, this.file.source.size)
    return inflateChunks({ next: async () => (await chunks.next()).value ?? null }, header.size)
  }

  #cacheBase(offset: number, object: GitObject): void {
    this.#bases.set(offset, object, object.data.length)
  }

  /** Returns a buffer for an object, within the limit `bufferedObjectBytes`. */
  readonly allocate = (size: number, spare = 0): Buffer => {
    checkBufferedSize(this.#limits, size)
    return Buffer.allocUnsafe(size + spare)
  }
}
