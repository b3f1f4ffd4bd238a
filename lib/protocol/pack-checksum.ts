// See gitformat-pack(5), "pack-*.pack files have the following format".
import { createHash, type Hash } from 'node:crypto'
import { GitError } from '../errors.js'
import { checkLimit, type Limits } from '../limits.js'
import { idLength, type ObjectFormat } from '../object/id.js'

const HEADER_BYTES = 12

/** Checks a pack as it streams, without parsing it: its last bytes must be the hash of all the others. */
export class PackChecksum {
  bytes = 0
  readonly #hash: Hash
  readonly #trailerBytes: number
  #tail: Buffer = Buffer.alloc(0)

  constructor(
    format: ObjectFormat,
    private readonly limits: Limits,
  ) {
    this.#hash = createHash(format)
    this.#trailerBytes = idLength(format)
  }

  update(chunk: Buffer): void {
    const signature = 'PACK'.slice(this.bytes, this.bytes + chunk.length)
    if (chunk.toString('latin1', 0, signature.length) !== signature) {
      throw new GitError('CORRUPT_PACK', "the pack does not begin with 'PACK'")
    }
    this.bytes += chunk.length
    checkLimit(this.limits, 'packBytes', this.bytes, 'bytes in the pack')
    if (chunk.length >= this.#trailerBytes) this.#hash.update(this.#tail)
    else chunk = Buffer.concat([this.#tail, chunk])
    const cut = Math.max(0, chunk.length - this.#trailerBytes)
    this.#hash.update(chunk.subarray(0, cut))
    this.#tail = chunk.subarray(cut)
  }

  verify(): void {
    const isWhole = this.bytes >= HEADER_BYTES + this.#trailerBytes
    if (isWhole && this.#hash.digest().equals(this.#tail)) return
    throw new GitError(
      'CORRUPT_PACK',
      `the pack's checksum does not match after ${this.bytes} bytes: it was cut short or damaged; try again`,
    )
  }
}

/** The pack of no objects. */
export function emptyPack(format: ObjectFormat): Buffer {
  const header = Buffer.from('PACK\0\0\0\x02\0\0\0\0', 'latin1')
  return Buffer.concat([header, createHash(format).update(header).digest()])
}
