// Computes deltas. See gitformat-pack(5), "Deltified representation".
import type { TimeSlicer } from '../../util/time-slicer.js'
import { viewOf } from '../delta.js'

/** The base is indexed in blocks of this size, so shorter matches are not found. */
const BLOCK = 16
/** The filter has 2 ** this many bits for each bucket. */
const FILTER_BITS = 4
/** Bounds the work at one position when the base repeats itself. */
const MAX_CANDIDATES = 32
const GOOD_MATCH = 4096
/**
 * How far a match may extend back over earlier matches, which in repetitive text are often short.
 */
const LOOK_BACK = 256
const MAX_COPY = 0x10000
const MAX_INSERT = 0x7f
/** Bytes processed between checks of the time slicer. */
const SLICE = 64 * 1024
/** The number of places at which `mayFit` samples a target. */
const SAMPLES = 24

/** A base whose blocks can be found by their hash, to try many targets against. */
export interface DeltaBase {
  data: DataView
  /** For each bucket its first block, and for each block the next one, counted from 1. */
  first: Int32Array
  next: Int32Array
  /** One bit is set for each block's hash. It rules out most places with a single read. */
  filter: Int32Array
  /** A hash's bucket is what remains of it after this shift. */
  shift: number
}

export async function indexBase(data: Buffer, slicer: TimeSlicer): Promise<DeltaBase> {
  const blocks = Math.floor(data.length / BLOCK)
  const shift = Math.clz32(blocks | 8)
  const buckets = 2 ** (32 - shift)
  const filterEnd = buckets + (buckets >>> (5 - FILTER_BITS))
  const table = new Int32Array(filterEnd + blocks + 1)
  const base = {
    data: viewOf(data),
    first: table.subarray(0, buckets),
    filter: table.subarray(buckets, filterEnd),
    next: table.subarray(filterEnd),
    shift,
  }
  // Backwards, so that each bucket starts with its earliest block, whose match can run longest.
  for (let last = blocks; last > 0; last -= SLICE / BLOCK) {
    indexBlocks(base, Math.max(0, last - SLICE / BLOCK), last)
    if (blocks > SLICE / BLOCK && slicer.due) await slicer.yield()
  }
  return base
}

function indexBlocks(base: DeltaBase, after: number, last: number): void {
  const { data, first, next, filter, shift } = base
  for (let block = last; block > after; block--) {
    const hash = hashBlock(data, (block - 1) * BLOCK)
    const bit = hash >>> (shift - FILTER_BITS)
    filter[bit >>> 5] |= 1 << bit
    next[block] = first[hash >>> shift]
    first[hash >>> shift] = block
  }
}

/** Only the high bits of the result depend on all of the block. */
function hashBlock(data: DataView, start: number): number {
  return (
    (Math.imul(data.getInt32(start, true), 0x1e3779b1) +
      Math.imul(data.getInt32(start + 4, true), 0x05ebca77) +
      Math.imul(data.getInt32(start + 8, true), 0x32b2ae3d) +
      Math.imul(data.getInt32(start + 12, true), 0x27d4eb2f)) |
    0
  )
}

/**
 * Estimates from samples whether a delta can be as small as `maxSize`. Most pairs of objects have
 * little in common, and `encodeDelta` finds that out only after it has scanned `maxSize` bytes.
 */
export function mayFit(base: DeltaBase, target: Buffer, maxSize: number): boolean {
  if (maxSize < SAMPLES * BLOCK) return true
  const view = viewOf(target)
  const step = Math.floor((target.length - 2 * BLOCK) / SAMPLES)
  // Less than the share that must be copied, since samples vary, and miss the ends of matches.
  let needed = SAMPLES * (1 - maxSize / target.length) * 0.7
  for (let left = SAMPLES; needed > 0 && left >= needed; left--) {
    const at = left * step - (step >>> 1)
    if (hasBlock(base, view, at, at + BLOCK)) needed--
  }
  return needed <= 0
}

/** Whether a block of the base seems to start in the target between `start` and `end`. */
function hasBlock(base: DeltaBase, target: DataView, start: number, end: number): boolean {
  const { data, first, next, shift } = base
  for (let at = skipMisses(base, target, start, end); at < end;) {
    const hash = hashBlock(target, at)
    let block = first[hash >>> shift]
    for (let tried = 0; block !== 0 && tried < MAX_CANDIDATES; tried++) {
      if (hashBlock(data, (block - 1) * BLOCK) === hash) return true
      block = next[block]
    }
    at = skipMisses(base, target, at + 1, end)
  }
  return false
}

/** Returns the first place from `start` on that passes the filter, or `end`. */
function skipMisses(
  { filter, shift }: DeltaBase,
  target: DataView,
  start: number,
  end: number,
): number {
  for (let at = start; at < end; at++) {
    const bit = hashBlock(target, at) >>> (shift - FILTER_BITS)
    if (filter[bit >>> 5] & (1 << bit)) return at
  }
  return end
}

interface Match {
  /** Where it starts in the target, and in the base. */
  at: number
  from: number
  length: number
}

/** The delta that turns `base` into a `target` that is not empty, or null if it exceeds `maxSize`. */
export async function encodeDelta(
  base: DeltaBase,
  target: Buffer,
  maxSize: number,
  slicer: TimeSlicer,
): Promise<Buffer | null> {
  const header = encodeSizes(base.data.byteLength, target.length)
  const view = viewOf(target)
  const matches: Match[] = []
  let size = header.length
  let covered = 0
  let clockCheckedAt = 0
  for (let at = 0; at < target.length;) {
    // A match is found up to a block after it starts.
    const giveUpAt = covered + (maxSize - size) + BLOCK
    if (at > giveUpAt) return null
    const end = Math.min(at + SLICE, giveUpAt + 1)
    const match = findMatch(base, view, Math.max(0, covered - LOOK_BACK), at, end)
    if (match) {
      for (let last = matches.at(-1); last && last.at >= match.at; last = matches.at(-1)) {
        matches.pop()
        covered = endOf(matches.at(-1))
        size -= insertSize(last.at - covered) + copySize(last)
      }
      const overlap = Math.max(0, covered - match.at)
      match.at += overlap
      match.from += overlap
      match.length -= overlap
      matches.push(match)
      size += insertSize(match.at - covered) + copySize(match)
      covered = endOf(match)
    }
    at = match ? covered : end
    if (at - clockCheckedAt < SLICE) continue
    clockCheckedAt = at
    if (slicer.due) await slicer.yield()
  }
  size += insertSize(target.length - covered)
  return size > maxSize ? null : assemble(header, matches, target, size)
}

function endOf(match: Match | undefined): number {
  return match ? match.at + match.length : 0
}

/** Returns the first match found between `start` and `end`, extended back as far as `floor`. */
function findMatch(
  base: DeltaBase,
  target: DataView,
  floor: number,
  start: number,
  end: number,
): Match | null {
  const { data, first, next, shift } = base
  const stop = Math.min(end, target.byteLength - BLOCK + 1)
  for (let at = skipMisses(base, target, start, stop); at < stop;) {
    let from = 0
    let length = BLOCK - 1
    let block = first[hashBlock(target, at) >>> shift]
    for (let tried = 0; block !== 0 && tried < MAX_CANDIDATES && length < GOOD_MATCH; tried++) {
      const candidate = (block - 1) * BLOCK
      block = next[block]
      const most = Math.min(data.byteLength - candidate, target.byteLength - at, MAX_COPY)
      // A longer match must include the byte after the longest so far.
      if (most <= length || data.getUint8(candidate + length) !== target.getUint8(at + length))
        continue
      const same = commonLength(data, candidate, target, at, most)
      if (same <= length) continue
      from = candidate
      length = same
    }
    if (length >= BLOCK) {
      const most = Math.min(at - floor, from, MAX_COPY - length)
      let back = 0
      while (back < most && data.getUint8(from - back - 1) === target.getUint8(at - back - 1))
        back++
      return { at: at - back, from: from - back, length: length + back }
    }
    at = skipMisses(base, target, at + 1, stop)
  }
  return null
}

/** The number of equal bytes at two places, up to `most`. */
function commonLength(a: DataView, aAt: number, b: DataView, bAt: number, most: number): number {
  let same = 0
  // Eight bytes at a time. As floats, only 0 and -0 are equal without having the same bytes.
  for (; same + 8 <= most; same += 8) {
    const word = a.getFloat64(aAt + same, true)
    if (word !== b.getFloat64(bAt + same, true) || word === 0) break
  }
  while (same + 4 <= most && a.getInt32(aAt + same, true) === b.getInt32(bAt + same, true))
    same += 4
  while (same < most && a.getUint8(aAt + same) === b.getUint8(bAt + same)) same++
  return same
}

function encodeSizes(...sizes: number[]): number[] {
  const bytes: number[] = []
  for (let size of sizes) {
    for (; size > 0x7f; size >>>= 7) bytes.push((size & 0x7f) | 0x80)
    bytes.push(size)
  }
  return bytes
}

function insertSize(length: number): number {
  return length + Math.ceil(length / MAX_INSERT)
}

/** Byte `index` of a copy's operands: four of offset, two of length. Zero bytes are left out. */
function operand({ from, length }: Match, index: number): number {
  return (index < 4 ? from >>> (index * 8) : length >>> ((index - 4) * 8)) & 0xff
}

function copySize(match: Match): number {
  let size = 1
  for (let index = 0; index < 6; index++) if (operand(match, index) !== 0) size++
  return size
}

function assemble(header: number[], matches: Match[], target: Buffer, size: number): Buffer {
  const delta = Buffer.allocUnsafe(size)
  delta.set(header)
  let written = header.length
  let covered = 0
  const insertUpTo = (end: number): void => {
    while (covered < end) {
      const stop = Math.min(end, covered + MAX_INSERT)
      delta[written++] = stop - covered
      while (covered < stop) delta[written++] = target[covered++]
    }
  }
  for (const match of matches) {
    insertUpTo(match.at)
    const opcode = written++
    delta[opcode] = 0x80
    for (let index = 0; index < 6; index++) {
      const byte = operand(match, index)
      if (byte === 0) continue
      delta[opcode] |= 1 << index
      delta[written++] = byte
    }
    covered += match.length
  }
  insertUpTo(target.length)
  return delta
}
