import { createHash, type Hash } from 'node:crypto'
import type { ObjectFormat } from '../../object/id.js'
import { encodePackHeader } from '../header.js'

/** Small entries are gathered into chunks of about this size. */
export const OUTPUT_CHUNK_BYTES = 256 * 1024

/** A pack being written: gathers its pieces into chunks, and keeps its length and its hash. */
export class PackOutput {
  readonly hash: Hash
  /** Bytes and entries so far. The caller increments `entries`. */
  offset = 0
  entries = 0
  #pieces: Buffer[] = []
  #pending = 0

  constructor(format: ObjectFormat, count: number) {
    this.hash = createHash(format)
    this.add(encodePackHeader(count))
  }

  get isFull(): boolean {
    return this.#pending >= OUTPUT_CHUNK_BYTES
  }

  add(piece: Buffer): void {
    this.#pieces.push(piece)
    this.#pending += piece.length
    this.offset += piece.length
  }

  /** Returns the bytes added since the last call, in a new buffer. It may be empty. */
  take(): Buffer {
    const chunk = Buffer.concat(this.#pieces, this.#pending)
    this.#pieces = []
    this.#pending = 0
    this.hash.update(chunk)
    return chunk
  }
}
