// Computes deltas. See gitformat-pack(5), "Deltified representation".
import type { TimeSlicer } from '../../util/time-slicer.js'

/** The base is indexed in blocks of this size, so shorter matches are not found. */
const BLOCK = 16
const MULTIPLIER = 0x01000193
/** The weight that a byte has in the rolling hash just before it leaves the block. */
const OLDEST_BYTE_WEIGHT = Array<number>(BLOCK - 1)
  .fill(MULTIPLIER)
  .reduce(Math.imul)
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

/** A base whose blocks can be found by their hash, to try many targets against. */
export interface DeltaBase {
  data: Buffer
  /** For each bucket its first block, and for each block the next one, counted from 1. */
  first: Uint32Array
  next: Uint32Array
  shift: number
}

export async function indexBase(data: Buffer, slicer: TimeSlicer): Promise<DeltaBase> {
  const blocks = Math.floor(data.length / BLOCK)
  const shift = Math.clz32(blocks | 8)
  const buckets = 2 ** (32 - shift)
  const table = new Uint32Array(buckets + blocks + 1)
  const base = { data, first: table.subarray(0, buckets), next: table.subarray(buckets), shift }
  // Backwards, so that each bucket starts with its earliest block, whose match can run longest.
  for (let last = blocks; last > 0; last -= SLICE / BLOCK) {
    indexBlocks(base, Math.max(0, last - SLICE / BLOCK), last)
    if (blocks > SLICE / BLOCK && slicer.due) await slicer.yield()
  }
  return base
}

function indexBlocks({ data, first, next, shift }: DeltaBase, after: number, last: number): void {
  for (let block = last; block > after; block--) {
    const bucket = bucketOf(hashBlock(data, (block - 1) * BLOCK), shift)
    next[block] = first[bucket]
    first[bucket] = block
  }
}

function hashBlock(data: Buffer, start: number): number {
  let hash = 0
  for (let at = start; at < start + BLOCK; at++) hash = (Math.imul(hash, MULTIPLIER) + data[at]) | 0
  return hash
}

function bucketOf(hash: number, shift: number): number {
  return Math.imul(hash, 0x9e3779b1) >>> shift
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
  const header = [...encodeSize(base.data.length), ...encodeSize(target.length)]
  const matches: Match[] = []
  let size = header.length
  let covered = 0
  let clockCheckedAt = 0
  for (let at = 0; at < target.length;) {
    // A match is found up to a block after it starts.
    const giveUpAt = covered + (maxSize - size) + BLOCK
    if (at > giveUpAt) return null
    const end = Math.min(at + SLICE, giveUpAt + 1)
    const match = findMatch(base, target, Math.max(0, covered - LOOK_BACK), at, end)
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
  { data, first, next, shift }: DeltaBase,
  target: Buffer,
  floor: number,
  start: number,
  end: number,
): Match | null {
  const last = Math.min(end - 1, target.length - BLOCK)
  if (start > last) return null
  let hash = hashBlock(target, start)
  for (let at = start; ; at++) {
    let from = 0
    let length = 0
    let block = first[bucketOf(hash, shift)]
    for (let tried = 0; block !== 0 && tried < MAX_CANDIDATES && length < GOOD_MATCH; tried++) {
      const candidate = (block - 1) * BLOCK
      const most = Math.min(data.length - candidate, target.length - at, MAX_COPY)
      let same = 0
      while (same < most && data[candidate + same] === target[at + same]) same++
      if (same > length) {
        from = candidate
        length = same
      }
      block = next[block]
    }
    if (length >= BLOCK) {
      const most = Math.min(at - floor, from, MAX_COPY - length)
      let back = 0
      while (back < most && data[from - back - 1] === target[at - back - 1]) back++
      return { at: at - back, from: from - back, length: length + back }
    }
    if (at === last) return null
    hash =
      (Math.imul(hash - Math.imul(target[at], OLDEST_BYTE_WEIGHT), MULTIPLIER) +
        target[at + BLOCK]) |
      0
  }
}

function encodeSize(size: number): number[] {
  const bytes: number[] = []
  for (; size > 0x7f; size >>>= 7) bytes.push((size & 0x7f) | 0x80)
  return [...bytes, size]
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
