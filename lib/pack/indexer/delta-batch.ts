const MIN_BYTES = 64 * 1024
const MAX_BYTES = 8 * 1024 * 1024
const BYTES_PER_ENTRY = 512

/**
 * Entries to resolve together. The scan has to inflate each delta, so as many as fit stay in memory
 * that threads share, rather than being read and inflated again.
 */
export class DeltaBatch {
  readonly targets: number[] = []
  /** For each delta that is kept, end to end in `deltas`: its entry, and then its length. */
  readonly kept: number[] = []
  #used = 0

  constructor(readonly deltas: Buffer) {}

  /** Whether a delta of `size` bytes can be inflated into `freeSpace`. */
  fits(size: number): boolean {
    return this.#used + size < this.deltas.length
  }

  get isFull(): boolean {
    return this.#used > this.deltas.length * 0.9
  }

  get freeSpace(): Buffer {
    return this.deltas.subarray(this.#used)
  }

  /** `length` is that of the entry's delta, if it was inflated into `freeSpace`. */
  add(entry: number, length = 0): void {
    this.targets.push(entry)
    if (length > 0) this.kept.push(entry, length)
    this.#used += length
  }
}

/** Memory for a batch's deltas, in a pack of `count` entries. */
export function allocateDeltaMemory(count: number): Buffer {
  const size = Math.min(Math.max(count * BYTES_PER_ENTRY, MIN_BYTES), MAX_BYTES)
  return Buffer.from(new SharedArrayBuffer(size))
}
