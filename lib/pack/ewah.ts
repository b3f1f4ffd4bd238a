// EWAH, the run-length encoding of git's bitmaps. A marker word encodes a run of all-zero or
// all-one words, and the number of literal words that follow. Each 64-bit word is two 32-bit
// *halves* here.
// See Documentation/technical/bitmap-format.adoc in git's source, "Appendix A".
import { GitError } from '../errors.js'

/** A set of small numbers: number n is bit `n & 31` of element `n >>> 5`. Its length is even. */
export type Bits = Uint32Array

export function createBits(count: number): Bits {
  return new Uint32Array(Math.ceil(count / 64) * 2)
}

export function hasBit(bits: Bits, bit: number): boolean {
  return (bits[bit >>> 5] & (1 << bit)) !== 0
}

export function setBit(bits: Bits, bit: number): void {
  bits[bit >>> 5] |= 1 << bit
}

export function addBits(bits: Bits, more: Bits): void {
  for (let at = 0; at < bits.length; at++) bits[at] |= more[at]
}

/** The numbers in the set, in order. */
export function listBits(bits: Bits): number[] {
  const list: number[] = []
  for (let at = 0; at < bits.length; at++) {
    for (let left = bits[at]; left !== 0; left &= left - 1) {
      list.push(at * 32 + 31 - Math.clz32(left & -left))
    }
  }
  return list
}

/** The encoded bitmap that starts at `start`. */
export function sliceEwah(file: Buffer, start: number): Buffer {
  const end = start + 12 + (start + 8 <= file.length ? file.readUInt32BE(start + 4) * 8 : 0)
  if (end > file.length) throw corruptBitmap('it is cut short')
  return file.subarray(start, end)
}

/** Flips in `bits` each bit that the encoded bitmap has set. */
export function xorEwah(bits: Bits, encoded: Buffer): void {
  const view = new DataView(encoded.buffer, encoded.byteOffset, encoded.length)
  const end = encoded.length - 4
  let half = 0
  for (let at = 8; at < end;) {
    const high = view.getUint32(at)
    const low = view.getUint32(at + 4)
    const runEnd = half + 2 * ((low >>> 1) + (high & 1) * 2 ** 31)
    const literalsEnd = at + 8 + 8 * (high >>> 1)
    if (literalsEnd > end) throw corruptBitmap('it is cut short')
    if (low & 1) {
      if (runEnd > bits.length) throw corruptBitmap('it has more bits than the pack has objects')
      for (; half < runEnd; half++) bits[half] = ~bits[half]
    }
    half = runEnd
    for (at += 8; at < literalsEnd; at += 8) {
      bits[half++] ^= view.getUint32(at + 4)
      bits[half++] ^= view.getUint32(at)
    }
  }
}

export function encodeEwah(bits: Bits): Buffer {
  let end = bits.length
  while (end > 0 && bits[end - 2] === 0 && bits[end - 1] === 0) end -= 2
  const isAll = (half: number, fill: number): boolean =>
    bits[half] === fill && bits[half + 1] === fill

  const encoded = Buffer.allocUnsafe(20 + end * 4)
  let written = 8
  let marker: number
  let half = 0
  do {
    marker = written
    written += 8
    const fill = isAll(half, 0xffffffff) ? 0xffffffff : 0
    const runStart = half
    while (half < end && isAll(half, fill)) half += 2
    const runEnd = half
    while (half < end && !isAll(half, 0) && !isAll(half, 0xffffffff)) {
      encoded.writeUInt32BE(bits[half++], written + 4)
      encoded.writeUInt32BE(bits[half++], written)
      written += 8
    }
    // Each count is of words and is shifted left by one bit, so it equals a count of halves.
    encoded.writeUInt32BE(half - runEnd, marker)
    encoded.writeUInt32BE(runEnd - runStart + (fill & 1), marker + 4)
  } while (half < end)
  encoded.writeUInt32BE(end * 32, 0)
  encoded.writeUInt32BE(written / 8 - 1, 4)
  encoded.writeUInt32BE(marker / 8 - 1, written)
  return Buffer.from(encoded.subarray(0, written + 4))
}

export function corruptBitmap(reason: string): GitError {
  return new GitError(
    'CORRUPT_REPOSITORY',
    `a pack's .bitmap file is unusable: ${reason}; delete it, or repack`,
  )
}
