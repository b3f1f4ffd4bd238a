import { idLength, type ObjectFormat } from './id.js'

// A peer chooses the ids in its trees. With a random seed it cannot make their slots collide.
const SEED = (Math.random() * 2 ** 32) | 0
const MAX_GROWTH_FACTOR = 32
const HEADROOM = 1.1

/** Numbers ids 0, 1, 2, ... as they are added, so that data about them can be in typed arrays. */
export class IdTable {
  size = 0
  readonly idLength: number
  /** The ids, end to end: number `n` starts at `n * idLength`. Replaced as the table grows. */
  ids: Buffer
  /** Open addressing. A slot is two numbers: a hash, and the id's number plus one (0 if free). */
  #slots = new Int32Array(2 * 64)
  readonly #scratch: Buffer

  /** `expected` is an estimate of the final size, such as the count in a pack header. */
  constructor(
    format: ObjectFormat,
    private readonly expected = 0,
  ) {
    this.idLength = idLength(format)
    this.ids = Buffer.alloc(32 * this.idLength)
    this.#scratch = Buffer.alloc(this.idLength)
  }

  /** The number of the id at `bytes[at]`, or -1. */
  find(bytes: Uint8Array, at = 0): number {
    return this.#slots[this.#slotOf(this.#hash(bytes, at), bytes, at) + 1] - 1
  }

  /** Returns the number of the id at `bytes[at]`, after adding the id if it is new. */
  add(bytes: Uint8Array, at = 0): number {
    const hash = this.#hash(bytes, at)
    const slot = this.#slotOf(hash, bytes, at)
    if (this.#slots[slot + 1] !== 0) return this.#slots[slot + 1] - 1
    const { ids, idLength } = this
    const start = this.size * idLength
    for (let index = 0; index < idLength; index++) ids[start + index] = bytes[at + index]
    this.#slots[slot] = hash
    this.#slots[slot + 1] = ++this.size
    if (start + idLength === ids.length) this.#grow()
    return this.size - 1
  }

  /** `id` must be a full id of the table's format. */
  findHex(id: string): number {
    this.#scratch.write(id, 'hex')
    return this.find(this.#scratch)
  }

  addHex(id: string): number {
    this.#scratch.write(id, 'hex')
    return this.add(this.#scratch)
  }

  hex(number: number): string {
    return this.ids.toString('hex', number * this.idLength, (number + 1) * this.idLength)
  }

  #hash(bytes: Uint8Array, start: number): number {
    let hash = SEED
    for (let at = start, end = start + this.idLength; at < end; at += 4) {
      const word = bytes[at] | (bytes[at + 1] << 8) | (bytes[at + 2] << 16) | (bytes[at + 3] << 24)
      hash = Math.imul(hash ^ word, 0x9e3779b1)
      hash ^= hash >>> 15
    }
    return hash
  }

  /** The slot that holds the id, or the free one where it belongs. */
  #slotOf(hash: number, bytes: Uint8Array, at: number): number {
    const { ids, idLength } = this
    const slots = this.#slots
    const mask = slots.length - 2
    for (let slot = hash & mask; ; slot = (slot + 2) & mask) {
      if (slots[slot + 1] === 0) return slot
      if (slots[slot] !== hash) continue
      const start = (slots[slot + 1] - 1) * idLength
      let same = 0
      while (same < idLength && ids[start + same] === bytes[at + same]) same++
      if (same === idLength) return slot
    }
  }

  #grow(): void {
    const capacity = nextCapacity(this.size, this.expected)
    const ids = Buffer.alloc(capacity * this.idLength)
    ids.set(this.ids)
    this.ids = ids
    const old = this.#slots
    const slots = new Int32Array(capacity * 4)
    this.#slots = slots
    const mask = slots.length - 2
    for (let from = 0; from < old.length; from += 2) {
      if (old[from + 1] === 0) continue
      let slot = old[from] & mask
      while (slots[slot + 1] !== 0) slot = (slot + 2) & mask
      slots[slot] = old[from]
      slots[slot + 1] = old[from + 1]
    }
  }
}

/**
 * The power of two that a full table grows to. Rehashing a large table blocks the event loop, so a
 * table grows straight to the expected size. That size may come from a peer, so it is used only
 * once it is at most `MAX_GROWTH_FACTOR` times the real one.
 */
export function nextCapacity(size: number, expected: number): number {
  const trustsExpected = expected <= size * MAX_GROWTH_FACTOR
  return 2 ** Math.ceil(Math.log2(Math.max(size * 2, trustsExpected ? expected * HEADROOM : 0, 64)))
}

type NumberArray = Uint8Array | Int32Array | Uint32Array | Float64Array

/** Returns `array` if `index` is within it, or else a longer copy. */
export function growToFit<T extends NumberArray>(array: T, index: number): T {
  if (index < array.length) return array
  const ArrayType = array.constructor as new (length: number) => T
  const longer = new ArrayType(Math.max(index + 1, array.length * 2, 64))
  longer.set(array)
  return longer
}
