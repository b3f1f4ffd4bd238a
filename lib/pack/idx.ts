// The .idx file: a pack's ids in order, with the CRC and the offset of each.
// See gitformat-pack(5), "Version 2 pack-*.idx files".
import { createHash } from 'node:crypto'
import { GitError } from '../errors.js'
import { idLength, type ObjectFormat } from '../object/id.js'
import { bucketSort } from '../util/sort.js'
import { TimeSlicer } from '../util/time-slicer.js'

const SIGNATURE = Buffer.from('ff744f6300000002', 'hex')
const FAN_OUT_AT = SIGNATURE.length
const IDS_AT = FAN_OUT_AT + 256 * 4
/** An offset of this or more is stored in the table of 64-bit offsets. */
const LARGE_OFFSET = 2 ** 31
const INTERPOLATION_PROBES = 8

/** An object's *position* is its place in the order of ids. */
export class PackIndex {
  readonly count: number
  readonly idLength: number
  /** The trailer of the pack that this describes. */
  readonly packChecksum: string
  readonly #view: DataView
  readonly #crcsAt: number
  readonly #offsetsAt: number
  readonly #largeAt: number
  readonly #trailerAt: number
  readonly #scratch: Buffer

  /** `name` is used in error messages. */
  constructor(
    readonly bytes: Buffer,
    readonly format: ObjectFormat,
    private readonly name: string,
  ) {
    this.idLength = idLength(format)
    this.#view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length)
    this.#scratch = Buffer.alloc(this.idLength)
    this.#trailerAt = bytes.length - 2 * this.idLength
    if (this.#trailerAt < IDS_AT) throw this.#damaged('is cut short')
    if (!bytes.subarray(0, FAN_OUT_AT).equals(SIGNATURE)) throw this.#damaged('is not of version 2')
    for (let byte = 1; byte < 256; byte++) {
      if (this.#countBelow(byte + 1) < this.#countBelow(byte))
        throw this.#damaged('is out of order')
    }
    this.count = this.#countBelow(256)
    this.#crcsAt = this.idAt(this.count)
    this.#offsetsAt = this.#crcsAt + this.count * 4
    this.#largeAt = this.#offsetsAt + this.count * 4
    const large = (this.#trailerAt - this.#largeAt) / 8
    if (!Number.isInteger(large) || large < 0 || large > this.count) {
      throw this.#damaged('has the wrong size')
    }
    this.packChecksum = bytes.toString('hex', this.#trailerAt, this.#trailerAt + this.idLength)
  }

  /** The position of the id at `id[at]`, or -1. */
  find(id: Uint8Array, at = 0, guesses = INTERPOLATION_PROBES): number {
    const { bytes, idLength } = this
    let low = this.#countBelow(id[at])
    let high = this.#countBelow(id[at] + 1)
    // Interpolation search: ids are evenly distributed, so their next bytes predict their position.
    // After a few probes it changes to binary search, in case they are not.
    const wanted = (id[at + 1] << 16) | (id[at + 2] << 8) | id[at + 3]
    const density = (high - low) / 2 ** 24
    let guess = low + wanted * density
    for (let probes = 0; low < high; probes++) {
      const middle =
        probes < guesses ? Math.max(low, Math.min(high - 1, guess | 0)) : (low + high) >>> 1
      guess =
        middle + (wanted - (this.#view.getInt32(IDS_AT + middle * idLength) & 0xffffff)) * density
      const order = compareIds(bytes, IDS_AT + middle * idLength, id, at, idLength)
      if (order === 0) return middle
      if (order < 0) low = middle + 1
      else high = middle
    }
    return -1
  }

  findHex(id: string): number {
    const fits = id.length === this.idLength * 2 && this.#scratch.write(id, 'hex') === this.idLength
    return fits ? this.find(this.#scratch) : -1
  }

  /**
   * Uses only binary search, as git does, so that both pick the same copy of a duplicated object.
   */
  findBase(id: string): number {
    return this.find(Buffer.from(id, 'hex'), 0, 0)
  }

  /** Where an id starts in `bytes`. */
  idAt(position: number): number {
    return IDS_AT + position * this.idLength
  }

  hex(position: number): string {
    return this.bytes.toString('hex', this.idAt(position), this.idAt(position + 1))
  }

  /** Whether an id is the same as the one before it. A pack may hold an object twice. */
  isDuplicate(position: number): boolean {
    const { bytes, idLength } = this
    return compareIds(bytes, this.idAt(position - 1), bytes, this.idAt(position), idLength) === 0
  }

  /** The CRC-32 of the entry as it is stored, header included. */
  crc(position: number): number {
    return this.#view.getUint32(this.#crcsAt + position * 4)
  }

  offset(position: number): number {
    const offset = this.#view.getUint32(this.#offsetsAt + position * 4)
    if (offset < LARGE_OFFSET) return offset
    const at = this.#largeAt + (offset - LARGE_OFFSET) * 8
    if (at >= this.#trailerAt) throw this.#damaged('names a 64-bit offset that it lacks')
    return Number(this.#view.getBigUint64(at))
  }

  /** How many ids start with a byte less than `byte`. */
  #countBelow(byte: number): number {
    return byte === 0 ? 0 : this.#view.getUint32(FAN_OUT_AT + (byte - 1) * 4)
  }

  #damaged(problem: string): GitError {
    const advice = "remove it and run 'git-duplex index-pack' on its pack"
    return new GitError('CORRUPT_REPOSITORY', `the pack index ${this.name} ${problem}; ${advice}`)
  }
}

/** A pack's entries, in any order. Entry `n` has its id at `ids[n * idLength]`. */
export interface PackIndexEntries {
  count: number
  ids: Uint8Array
  offsets: ArrayLike<number>
  crcs: ArrayLike<number>
}

export async function encodePackIndex(
  { count, ids, offsets, crcs }: PackIndexEntries,
  packChecksum: string,
  format: ObjectFormat,
): Promise<Buffer> {
  const length = idLength(format)
  const idView = new DataView(ids.buffer, ids.byteOffset, ids.length)
  const order = await bucketSort(
    count,
    (entry) => idView.getUint32(entry * length) / 2 ** 32,
    (a, b) => compareIds(ids, a * length, ids, b * length, length),
  )
  const crcsAt = IDS_AT + count * length
  const offsetsAt = crcsAt + count * 4
  const largeAt = offsetsAt + count * 4
  let trailerAt = largeAt
  for (let entry = 0; entry < count; entry++) if (offsets[entry] >= LARGE_OFFSET) trailerAt += 8
  const bytes = Buffer.alloc(trailerAt + 2 * length)
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length)
  const perFirstByte = new Uint32Array(256)
  const slicer = new TimeSlicer()

  for (let position = 0, large = 0; position < count; position++) {
    const entry = order[position]
    perFirstByte[ids[entry * length]]++
    for (let word = 0; word < length; word += 4) {
      view.setInt32(IDS_AT + position * length + word, idView.getInt32(entry * length + word))
    }
    view.setUint32(crcsAt + position * 4, crcs[entry])
    const offset = offsets[entry]
    view.setUint32(offsetsAt + position * 4, offset < LARGE_OFFSET ? offset : LARGE_OFFSET + large)
    if (offset >= LARGE_OFFSET) view.setBigUint64(largeAt + large++ * 8, BigInt(offset))
    if (position % 4096 === 0 && slicer.due) await slicer.yield()
  }
  SIGNATURE.copy(bytes)
  for (let byte = 0, total = 0; byte < 256; byte++) {
    total += perFirstByte[byte]
    view.setUint32(FAN_OUT_AT + byte * 4, total)
  }
  bytes.write(packChecksum, trailerAt, 'hex')

  const hash = createHash(format)
  const body = bytes.subarray(0, -length)
  for (let at = 0; at < body.length; at += 2 ** 20) {
    hash.update(body.subarray(at, at + 2 ** 20))
    if (slicer.due) await slicer.yield()
  }
  hash.digest().copy(bytes, body.length)
  return bytes
}

function compareIds(
  a: Uint8Array,
  aAt: number,
  b: Uint8Array,
  bAt: number,
  length: number,
): number {
  for (let index = 0; index < length; index++) {
    const order = a[aAt + index] - b[bAt + index]
    if (order !== 0) return order
  }
  return 0
}
