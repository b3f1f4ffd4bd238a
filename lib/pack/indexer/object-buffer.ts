// Resolving a large pack builds gigabytes of objects, each needed for a moment. Reusing their
// memory saves more time than anything else here.
import type { Limits } from '../../limits.js'
import type { ObjectType } from '../../object/id.js'
import { checkBufferedSize } from '../expansion-limits.js'

/** Bytes reserved before the content, for the object header that is hashed with it. */
export const HEADER_SPACE = 32
const SMALLEST_BITS = 9
const LARGEST_BITS = 23
const MAX_IDLE_BYTES = 16 * 1024 * 1024

/** Memory for one object or delta. */
export class ObjectBuffer {
  type: ObjectType = 'blob'
  /** The content. It starts at `HEADER_SPACE` in `memory`, and at least one spare byte follows it. */
  data: Buffer
  /** `memory` from where the content starts. */
  readonly contentArea: Buffer
  /** For a tree, where each entry starts, and then where the last one ends. */
  bounds = new Uint32Array(0)
  boundCount = 0

  constructor(readonly memory: Buffer) {
    this.contentArea = memory.subarray(HEADER_SPACE)
    this.data = this.contentArea
  }
}

export class ObjectBufferPool {
  /** Unused buffers, indexed by the base-2 logarithm of their length. */
  readonly #idle: ObjectBuffer[][] = Array.from({ length: LARGEST_BITS + 1 }, () => [])
  #idleBytes = 0

  constructor(private readonly limits: Limits) {}

  acquire(size: number): ObjectBuffer {
    checkBufferedSize(this.limits, size)
    const needed = HEADER_SPACE + size + 1
    const isPooled = needed <= 1 << LARGEST_BITS
    const bits = Math.max(SMALLEST_BITS, 32 - Math.clz32(needed - 1))
    let buffer = isPooled ? this.#idle[bits].pop() : undefined
    if (buffer) this.#idleBytes -= buffer.memory.length
    else buffer = new ObjectBuffer(Buffer.allocUnsafeSlow(isPooled ? 1 << bits : needed))
    buffer.data = buffer.contentArea.subarray(0, size)
    return buffer
  }

  release(buffer: ObjectBuffer): void {
    const { length } = buffer.memory
    if (length > 1 << LARGEST_BITS || this.#idleBytes + length > MAX_IDLE_BYTES) return
    this.#idleBytes += length
    this.#idle[31 - Math.clz32(length)].push(buffer)
  }
}
