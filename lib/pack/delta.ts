// Parses and applies deltas. See gitformat-pack(5), "Deltified representation".
import { corruptPack } from './errors.js'

/** The two sizes that begin a delta take no more bytes than this. */
export const MAX_DELTA_HEADER_LENGTH = 20

/** Git rejects a shorter delta, though one could describe an empty result. */
const MIN_LENGTH = 4
/** Set in a copy instruction, whose other bits select the offset and size bytes that follow. */
const COPY = 0x80
/** The size of a copy whose size bytes are all zero or absent. */
const DEFAULT_COPY_SIZE = 0x10000
/** Below this length a loop copies faster than a call into the runtime. */
const SHORT_COPY = 160

/** Steps through a delta's instructions. Each produces the next *run* of bytes of the result. */
export class DeltaCursor {
  readonly baseSize: number
  readonly resultSize: number
  /** Whether the run comes from the base. If not, it comes from the delta itself. */
  fromBase = false
  /** Where the run starts, in the base or the delta. */
  from = 0
  /** Where the run goes in the result. */
  to = 0
  length = 0
  #at = 0

  constructor(private readonly delta: Buffer) {
    this.baseSize = this.#size()
    this.resultSize = this.#size()
    if (delta.length < MIN_LENGTH) throw corruptPack('a delta is too short')
  }

  /** Moves to the next run, and checks its bounds. Returns false after the last. */
  next(): boolean {
    const { delta } = this
    let at = this.#at
    this.to += this.length
    if (at === delta.length) return this.#end()
    const code = delta[at++]
    let from = 0
    let length = 0
    if (code & COPY) {
      if (code & 0x01) from = delta[at++]
      if (code & 0x02) from |= delta[at++] << 8
      if (code & 0x04) from |= delta[at++] << 16
      if (code & 0x08) from += delta[at++] * 0x1000000
      if (code & 0x10) length = delta[at++]
      if (code & 0x20) length |= delta[at++] << 8
      if (code & 0x40) length |= delta[at++] << 16
      length ||= DEFAULT_COPY_SIZE
      if (from + length > this.baseSize) throw corruptPack('a delta copies from outside its base')
    } else {
      if (code === 0) throw corruptPack('a delta has an unknown instruction')
      from = at
      length = code
      at += length
    }
    if (at > delta.length) throw corruptPack('a delta ends in the middle of an instruction')
    if (this.to + length > this.resultSize)
      throw corruptPack('a delta gives more bytes than it declares')
    this.fromBase = code >= COPY
    this.from = from
    this.length = length
    this.#at = at
    return true
  }

  #end(): false {
    if (this.to !== this.resultSize) throw corruptPack('a delta gives fewer bytes than it declares')
    return false
  }

  #size(): number {
    const end = Math.min(this.delta.length, this.#at + MAX_DELTA_HEADER_LENGTH / 2)
    for (let size = 0, scale = 1; this.#at < end; scale *= 128) {
      const byte = this.delta[this.#at++]
      size += (byte & 0x7f) * scale
      if (byte < 0x80) return size
    }
    throw corruptPack('a delta has a malformed header')
  }
}

/** Builds a delta's result in the buffer that `allocate` returns. Every delta is applied here. */
export function applyDelta(
  base: Buffer,
  delta: Buffer,
  allocate: (size: number) => Buffer,
): Buffer {
  const run = new DeltaCursor(delta)
  if (run.baseSize !== base.length) throw corruptPack('a delta does not fit the size of its base')
  const result = allocate(run.resultSize)
  const [baseView, deltaView, target] = [viewOf(base), viewOf(delta), viewOf(result)]
  const { buffer: baseMemory, byteOffset: baseStart } = base
  while (run.next()) {
    const { from, to, length } = run
    // Only a run from the base can be this long.
    if (length >= SHORT_COPY) result.set(new Uint8Array(baseMemory, baseStart + from, length), to)
    else {
      const source = run.fromBase ? baseView : deltaView
      let done = 0
      for (; done + 4 <= length; done += 4) {
        // Not `setInt32`, which Node 24 stops optimizing once it has written a view's last bytes.
        target.setUint32(to + done, source.getInt32(from + done, true), true)
      }
      for (; done < length; done++) target.setUint8(to + done, source.getUint8(from + done))
    }
  }
  return result
}

export function viewOf(bytes: Buffer): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.length)
}
