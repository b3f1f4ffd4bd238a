const MIN_BYTES = 64 * 1024
const MAX_BYTES = 8 * 1024 * 1024
const BYTES_PER_ENTRY = 512

/**
 * Entries to resolve together. The scan has to inflate each delta, so as many as fit stay in memory
 * that threads share, rather than being read and inflated again.
 */
export class Batch {
  readonly targets: number[] = []
  /** For each target, where its delta starts in `deltas` and its length, which is 0 if it is not there. */
  readonly places: number[] = []
  #used = 0

  constructor(readonly deltas: Buffer) {}

  /** Whether a delta of `size` bytes can be inflated into `room`. */
  fits(size: number): boolean {
    return this.#used + size < this.deltas.length
  }

  get isFull(): boolean {
    return this.#used > this.deltas.length * 0.9
  }

  get room(): Buffer {
    return this.deltas.subarray(this.#used)
  }

  /** `kept` is the length of the entry's delta, if that was inflated into `room`. */
  add(entry: number, kept = 0): void {
    this.targets.push(entry)
    this.places.push(this.#used, kept)
    this.#used += kept
  }
}

/** Memory for a batch's deltas, in a pack of `count` entries. */
export function deltaMemory(count: number): Buffer {
  const size = Math.min(Math.max(count * BYTES_PER_ENTRY, MIN_BYTES), MAX_BYTES)
  return Buffer.from(new SharedArrayBuffer(size))
}
