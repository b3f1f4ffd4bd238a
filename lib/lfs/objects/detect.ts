// Notices a pointer file in a passing pack, without parsing the pack. A pointer is too small, and too
// unlike any other, to be stored as a delta. That of a file of 100 bytes or more has 128 to 143
// bytes, so its entry starts with four nearly fixed bytes. See gitformat-pack(5).
import { inflateSync } from 'node:zlib'
import { KiB } from '../../limits.js'
import { parsePointer } from './pointer.js'

/** The high half of the first byte: a blob, whose size continues. */
const BLOB_HEADER = 0xb0
/** The second byte: the size divided by 16. */
const MARKER = 0x08
const MAX_ENTRY_BYTES = 200
/** Bounds the time that a crafted pack can take. */
const MAX_CANDIDATES = 20_000

/** Returns a function that takes a pack's chunks in order, and calls `onFound` at most once. */
export function pointerDetector(onFound: () => void): (chunk: Buffer) => void {
  let candidatesLeft = MAX_CANDIDATES
  let tail: Buffer = Buffer.alloc(0)

  function search(bytes: Buffer): void {
    let at = bytes.indexOf(MARKER, 1)
    for (; at > 0 && candidatesLeft > 0; at = bytes.indexOf(MARKER, at + 1)) {
      if ((bytes[at - 1] & 0xf0) !== BLOB_HEADER || !isZlibHeader(bytes, at + 1)) continue
      candidatesLeft--
      if (!isDeflatedPointer(bytes.subarray(at + 1, at + MAX_ENTRY_BYTES))) continue
      candidatesLeft = 0
      onFound()
    }
  }

  return (chunk) => {
    if (candidatesLeft === 0) return
    const joint = Buffer.concat([tail, chunk.subarray(0, MAX_ENTRY_BYTES)])
    search(joint)
    if (chunk.length > MAX_ENTRY_BYTES) search(chunk)
    tail = Buffer.from((chunk.length > MAX_ENTRY_BYTES ? chunk : joint).subarray(-MAX_ENTRY_BYTES))
  }
}

/** See RFC 1950, section 2.2. Writers choose different window sizes. */
function isZlibHeader(bytes: Buffer, at: number): boolean {
  return at + 2 <= bytes.length && (bytes[at] & 0x8f) === 0x08 && bytes.readUInt16BE(at) % 31 === 0
}

function isDeflatedPointer(bytes: Buffer): boolean {
  try {
    return parsePointer(inflateSync(bytes, { chunkSize: KiB, maxOutputLength: KiB })) !== undefined
  } catch {
    return false
  }
}
