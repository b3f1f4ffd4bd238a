// Resolving a large pack builds gigabytes of objects, each needed for a moment. Reusing their
// memory saves more time than anything else here.
import { checkLimit, type Limits } from '../../limits.js'
import type { ObjectType } from '../../object/id.js'

/** Room before the content for the header that is hashed with it. */
export const HEADROOM = 32
const SMALLEST_BITS = 9
const LARGEST_BITS = 23
const IDLE_BYTES = 16 * 1024 * 1024

/** Memory for one object or delta. */
export class Slot {
  type: ObjectType = 'blob'
  /** The content. It starts at `HEADROOM` in `memory`, and at least one spare byte follows it. */
  data: Buffer
  /** `memory` from where the content starts. */
  readonly room: Buffer
  /** For a tree, where each entry starts, and then where the last one ends. */
  bounds = new Uint32Array(0)
  boundCount = 0

  constructor(readonly memory: Buffer) {
    this.data = this.room = memory.subarray(HEADROOM)
  }
}

export class SlotPool {
  /** By the power of two that is their length. */
  readonly #idle: Slot[][] = Array.from({ length: LARGEST_BITS + 1 }, () => [])
  #idleBytes = 0

  constructor(private readonly limits: Limits) {}

  take(size: number): Slot {
    checkBuffered(this.limits, size)
    const needed = HEADROOM + size + 1
    const isPooled = needed <= 1 << LARGEST_BITS
    const bits = Math.max(SMALLEST_BITS, 32 - Math.clz32(needed - 1))
    let slot = isPooled ? this.#idle[bits].pop() : undefined
    if (slot) this.#idleBytes -= slot.memory.length
    else slot = new Slot(Buffer.allocUnsafeSlow(isPooled ? 1 << bits : needed))
    slot.data = slot.room.subarray(0, size)
    return slot
  }

  give(slot: Slot): void {
    const { length } = slot.memory
    if (length > 1 << LARGEST_BITS || this.#idleBytes + length > IDLE_BYTES) return
    this.#idleBytes += length
    this.#idle[31 - Math.clz32(length)].push(slot)
  }
}

export function checkBuffered(limits: Limits, size: number): void {
  checkLimit(limits, 'bufferedObjectBytes', size, 'bytes in an object that is held whole')
}
