// The header of a pack, and that of each entry in it.
// See gitformat-pack(5), "pack-*.pack files have the following format".
import { GitError } from '../errors.js'
import { type ObjectType, typeCode, typeOfCode } from '../object/id.js'
import { corruptPack, DELTA_CYCLE } from './errors.js'

export const PACK_HEADER_LENGTH = 12
/** No valid entry header is longer: ten bytes of size and a SHA-256 id. */
export const MAX_ENTRY_HEADER_LENGTH = 42

const OFS_DELTA = 6
const REF_DELTA = 7
const RESERVED_TYPE = 5
/** Set in each byte of a variable-length number except the last. */
const MORE = 0x80

export function encodePackHeader(count: number): Buffer {
  const header = Buffer.from('PACK\0\0\0\x02\0\0\0\0', 'latin1')
  header.writeUInt32BE(count, 8)
  return header
}

/** Returns the number of entries. */
export function decodePackHeader(header: Buffer): number {
  if (header.length < PACK_HEADER_LENGTH || header.toString('latin1', 0, 4) !== 'PACK') {
    throw new GitError('CORRUPT_PACK', "this is not a pack: it does not start with 'PACK'")
  }
  const version = header.readUInt32BE(4)
  if (version !== 2 && version !== 3) {
    throw new GitError('UNSUPPORTED', `pack version ${version} is unknown; 2 and 3 are supported`)
  }
  return header.readUInt32BE(8)
}

/** `size` is that of the entry's data when inflated: for a delta, not the size of the object. */
export type EntryHeader =
  | { type: ObjectType; size: number }
  | { type: 'ofs-delta'; size: number; baseOffset: number }
  | { type: 'ref-delta'; size: number; baseId: string }

/** `length` is the header's own, in bytes. The deflated data follows it. */
export type DecodedHeader = EntryHeader & { length: number }

/** The header of an entry that will start at `offset` in its pack. */
export function encodeEntryHeader(header: EntryHeader, offset: number): Buffer {
  const { type, size } = header
  const code = type === 'ofs-delta' ? OFS_DELTA : type === 'ref-delta' ? REF_DELTA : typeCode(type)
  const bytes = [(code << 4) | (size % 16)]
  for (let rest = Math.floor(size / 16); rest > 0; rest = Math.floor(rest / 128)) {
    bytes[bytes.length - 1] |= MORE
    bytes.push(rest % 128)
  }
  if (header.type === 'ref-delta') bytes.push(...Buffer.from(header.baseId, 'hex'))
  if (header.type === 'ofs-delta') {
    let rest = offset - header.baseOffset
    const distance = [rest % 128]
    while (rest >= 128) {
      rest = Math.floor(rest / 128) - 1
      distance.unshift(MORE | (rest % 128))
    }
    bytes.push(...distance)
  }
  return Buffer.from(bytes)
}

/** Decodes the header at `bytes[start]`, which is `offset` in its pack. Null if `bytes` ends first. */
export function decodeEntryHeader(
  bytes: Buffer,
  start: number,
  offset: number,
  idLength: number,
): DecodedHeader | null {
  let at = start
  if (at >= bytes.length) return null
  let byte = bytes[at++]
  const code = (byte >> 4) & 7
  let size = byte & 15
  for (let scale = 16; byte & MORE; scale *= 128) {
    if (at - start === 10) throw corruptPack(`the entry at ${offset} has an impossible size`)
    if (at >= bytes.length) return null
    byte = bytes[at++]
    size += (byte & ~MORE) * scale
  }
  if (code === REF_DELTA) {
    const end = at + idLength
    if (end > bytes.length) return null
    return { type: 'ref-delta', size, length: end - start, baseId: bytes.toString('hex', at, end) }
  }
  if (code === OFS_DELTA) {
    let distance = -1
    do {
      if (at >= bytes.length) return null
      byte = bytes[at++]
      distance = (distance + 1) * 128 + (byte & ~MORE)
    } while (byte & MORE && distance < offset)
    if (distance === 0) throw corruptPack(`its ${DELTA_CYCLE}`)
    if (distance > offset - PACK_HEADER_LENGTH) {
      throw corruptPack(`the delta at ${offset} has its base out of bounds`)
    }
    return { type: 'ofs-delta', size, length: at - start, baseOffset: offset - distance }
  }
  if (code === 0 || code === RESERVED_TYPE)
    throw corruptPack(`the entry at ${offset} has unknown type ${code}`)
  return { type: typeOfCode(code), size, length: at - start }
}

export function isDelta(type: EntryHeader['type']): type is 'ofs-delta' | 'ref-delta' {
  return type === 'ofs-delta' || type === 'ref-delta'
}
