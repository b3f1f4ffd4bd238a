// A pack's .bitmap file: for selected commits, the set of objects that each reaches. Bit n is the
// nth entry in pack order, whereas commits and name hashes use their position in the index.
// See Documentation/technical/bitmap-format.adoc in git's source, "On-disk format".
import { createHash } from 'node:crypto'
import { idLength, type ObjectFormat, type ObjectType } from '../object/id.js'
import { type Bits, corruptBitmap, createBits, encodeEwah, sliceEwah, xorEwah } from './ewah.js'

const SIGNATURE = 'BITM\0\x01'
/** The signature and version, the flags and the number of entries. The pack's checksum follows. */
const HEADER_LENGTH = 12
/** A commit's position, an XOR offset and flags. */
const ENTRY_HEADER_LENGTH = 6
// The header's flags.
const FULL_DAG = 1
const HASH_CACHE = 4
export const bitmapTypes: readonly ObjectType[] = ['commit', 'tree', 'blob', 'tag']

/** The pack that a bitmap describes. */
interface BitmapPack {
  format: ObjectFormat
  checksum: string
  count: number
}

export interface Bitmap {
  /** The objects of each of `bitmapTypes`. */
  types: Bits[]
  /** Returns the objects that a commit reaches, or null if it has no bitmap. */
  reachableFrom(position: number): Bits | null
  /** The hash of an object's path, or 0. */
  nameHash(position: number): number
}

interface Entry {
  encoded: Buffer
  /** The entry that this one is XORed with. */
  base: Entry | undefined
}

export function parseBitmap(file: Buffer, { format, checksum, count }: BitmapPack): Bitmap {
  const body = file.subarray(0, -idLength(format))
  let at = HEADER_LENGTH + idLength(format)
  if (body.length < at || body.toString('latin1', 0, 6) !== SIGNATURE || !(body[7] & FULL_DAG)) {
    throw corruptBitmap('its header is unknown')
  }
  if (body.toString('hex', HEADER_LENGTH, at) !== checksum)
    throw corruptBitmap('it is for another pack')
  if (!createHash(format).update(body).digest().equals(file.subarray(body.length))) {
    throw corruptBitmap('its checksum is wrong')
  }
  const next = (): Buffer => {
    const encoded = sliceEwah(body, at)
    at += encoded.length
    return encoded
  }
  const decode = (last: Entry): Bits => {
    const bits = createBits(count)
    for (let entry: Entry | undefined = last; entry; entry = entry.base) {
      xorEwah(bits, entry.encoded)
    }
    return bits
  }

  const types = bitmapTypes.map(() => decode({ encoded: next(), base: undefined }))
  const entries: Entry[] = []
  const commits = new Map<number, Entry>()
  while (entries.length < body.readUInt32BE(8)) {
    const start = at
    at += ENTRY_HEADER_LENGTH
    const encoded = next()
    const xorOffset = body[start + 4]
    if (xorOffset > entries.length) throw corruptBitmap('an entry refers to one before the first')
    const entry = {
      encoded,
      base: xorOffset === 0 ? undefined : entries[entries.length - xorOffset],
    }
    entries.push(entry)
    commits.set(body.readUInt32BE(start), entry)
  }
  const hasNames = (body[7] & HASH_CACHE) !== 0
  const names = body.length - count * 4
  if (hasNames && names < at) throw corruptBitmap('it is cut short')

  const view = new DataView(body.buffer, body.byteOffset, body.length)
  return {
    types,
    reachableFrom(position) {
      const entry = commits.get(position)
      return entry ? decode(entry) : null
    },
    nameHash: (position) => (hasNames ? view.getInt32(names + position * 4) : 0),
  }
}

interface BitmapContent {
  types: Bits[]
  /** By each selected commit's position: the objects that it reaches, encoded by `encodeEwah`. */
  commits: ReadonlyMap<number, Buffer>
  names: Int32Array
}

export function formatBitmap(
  { types, commits, names }: BitmapContent,
  { format, checksum }: BitmapPack,
): Buffer {
  const header = Buffer.alloc(HEADER_LENGTH)
  header.write(SIGNATURE)
  header.writeUInt16BE(FULL_DAG | HASH_CACHE, 6)
  header.writeUInt32BE(commits.size, 8)
  const parts = [header, Buffer.from(checksum, 'hex'), ...types.map(encodeEwah)]
  for (const [position, encoded] of commits) {
    const start = Buffer.alloc(ENTRY_HEADER_LENGTH)
    start.writeUInt32BE(position)
    parts.push(start, encoded)
  }
  const hashes = Buffer.allocUnsafe(names.length * 4)
  names.forEach((name, position) => hashes.writeInt32BE(name, position * 4))
  const body = Buffer.concat([...parts, hashes])
  return Buffer.concat([body, createHash(format).update(body).digest()])
}
