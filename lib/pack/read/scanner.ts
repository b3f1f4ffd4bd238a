import { createHash, type Hash } from 'node:crypto'
import { crc32 } from 'node:zlib'
import { checkLimit, type Limits } from '../../limits.js'
import { idLength, type ObjectFormat } from '../../object/id.js'
import type { MaybePromise } from '../../util/maybe-promise.js'
import type { NextChunk } from '../../util/reader.js'
import { corruptPack, truncatedPack } from '../errors.js'
import {
  type DecodedHeader,
  decodeEntryHeader,
  decodePackHeader,
  PACK_HEADER_LENGTH,
} from '../header.js'
import { MAX_SYNC_INFLATE } from '../expansion-limits.js'
import { inflateChunks, inflateInto } from '../inflate.js'

/** How many times an entry is inflated from its start, with more input, before it is streamed. */
const MAX_ATTEMPTS = 4
/** The most input that is copied or hashed in one go. */
const SLICE = 1024 * 1024
const EMPTY: Buffer = Buffer.alloc(0)

/**
 * Reads a pack as it arrives, and never waits for input beyond its end. Call `start()`, then for
 * each entry `header()` and either `inflate()` or `inflateStream()`, then `finish()`.
 */
export class PackScanner {
  /** The CRC-32 of the entry that was just read. */
  crc = 0
  #bytes = EMPTY
  /** The place in `#bytes` of the next byte to read. */
  #at = 0
  /** The offset in the pack of `#bytes[0]`. */
  #bytesOffset = 0
  /** The part of the last chunk beyond `SLICE`, which is not yet in `#bytes`. */
  #remainder = EMPTY
  /** Where an entry that spans chunks is put together. */
  #joinBuffer = EMPTY
  readonly #hash: Hash
  readonly #idLength: number

  constructor(
    private readonly next: NextChunk,
    format: ObjectFormat,
    private readonly limits: Limits,
  ) {
    this.#hash = createHash(format)
    this.#idLength = idLength(format)
  }

  /** How much of the pack has been read. */
  get offset(): number {
    return this.#bytesOffset + this.#at
  }

  /** Returns the number of entries, or null if the input is empty. */
  async start(): Promise<number | null> {
    if (!(await this.#readInput())) return null
    const count = decodePackHeader(await this.#take(PACK_HEADER_LENGTH))
    checkLimit(this.limits, 'packObjects', count, 'objects in the pack')
    return count
  }

  /** Returns the next entry's header. `offset` advances only when the entry's data is read. */
  header(): MaybePromise<DecodedHeader> {
    const header = decodeEntryHeader(this.#bytes, this.#at, this.offset, this.#idLength)
    if (!header) return this.#requireInput().then(() => this.header())
    checkLimit(this.limits, 'objectBytes', header.size, 'bytes in an object')
    return header
  }

  /** Reads the entry into the start of `output`, which must be longer than its size. */
  inflate(header: DecodedHeader, output: Buffer, attempt = 1): MaybePromise<void> {
    if (header.size > MAX_SYNC_INFLATE || attempt > MAX_ATTEMPTS)
      return this.#inflateAsync(header, output)
    const end = inflateInto(this.#bytes, this.#at + header.length, header.size, output)
    if (end < 0) return this.#requireInput().then(() => this.inflate(header, output, attempt + 1))
    this.crc = 0
    this.#consume(end - this.#at)
  }

  /** Reads an entry of any size. */
  inflateStream(header: DecodedHeader): AsyncGenerator<Buffer> {
    this.crc = 0
    this.#consume(header.length)
    const next = async (): Promise<Buffer> => {
      if (this.#at === this.#bytes.length) await this.#requireInput()
      return this.#bytes.subarray(this.#at)
    }
    return inflateChunks({ next, used: (length) => this.#consume(length) }, header.size)
  }

  /** Verifies the trailer, and returns it. */
  async finish(): Promise<string> {
    this.#hashConsumed()
    const checksum = this.#hash.copy().digest()
    if (!checksum.equals(await this.#take(this.#idLength))) {
      throw corruptPack(
        'its checksum does not match its content, or it is of another object format',
      )
    }
    checkLimit(this.limits, 'packBytes', this.offset, 'bytes in the pack')
    return checksum.toString('hex')
  }

  /** Waits for the input to end, as it must after the trailer. */
  async expectEnd(): Promise<void> {
    if (this.#at < this.#bytes.length || (await this.#readInput()))
      throw corruptPack('junk follows its end')
  }

  async #inflateAsync(header: DecodedHeader, output: Buffer): Promise<void> {
    let filled = 0
    for await (const piece of this.inflateStream(header)) filled += piece.copy(output, filled)
  }

  #consume(length: number): void {
    if (length <= 0) return
    this.crc = crc32(this.#bytes.subarray(this.#at, this.#at + length), this.crc)
    this.#at += length
  }

  async #take(length: number): Promise<Buffer> {
    while (this.#bytes.length - this.#at < length) await this.#requireInput()
    this.#at += length
    return this.#bytes.subarray(this.#at - length, this.#at)
  }

  async #requireInput(): Promise<void> {
    if (!(await this.#readInput())) throw truncatedPack()
  }

  /** Adds input to the unread bytes. False if there is no more. */
  async #readInput(): Promise<boolean> {
    this.#hashConsumed()
    checkLimit(this.limits, 'packBytes', this.offset, 'bytes in the pack')
    // Copy the unread bytes, because the source may reuse its chunk once the next is requested.
    this.#bytes = this.#join(EMPTY)
    const chunk = this.#remainder.length > 0 ? this.#remainder : await this.next()
    if (!chunk) return false
    const slice = chunk.subarray(0, SLICE)
    this.#remainder = chunk.subarray(SLICE)
    this.#bytes = this.#bytes.length > 0 ? this.#join(slice) : slice
    return true
  }

  /** Copies the unread bytes, followed by `more`, into `#joinBuffer`. */
  #join(more: Buffer): Buffer {
    const length = this.#bytes.length + more.length
    if (length > this.#joinBuffer.length) this.#joinBuffer = Buffer.allocUnsafeSlow(length * 2)
    more.copy(this.#joinBuffer, this.#bytes.copy(this.#joinBuffer))
    return this.#joinBuffer.subarray(0, length)
  }

  #hashConsumed(): void {
    this.#hash.update(this.#bytes.subarray(0, this.#at))
    this.#bytes = this.#bytes.subarray(this.#at)
    this.#bytesOffset += this.#at
    this.#at = 0
  }
}
