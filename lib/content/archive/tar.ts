// The ustar and pax formats of POSIX.1-2001, byte for byte as `git archive` writes them.
//
// tar-stream (3.3) is not used. It takes names only as strings and writes them as UTF-8, so it
// changes any other name. It also cannot write the global header that holds the commit's id.
import { encodeText } from '../../util/text.js'

const RECORD_BYTES = 512
/** An archive is a whole number of these. */
const BLOCK_BYTES = 20 * RECORD_BYTES
const NAME_BYTES = 100
const PREFIX_BYTES = 155
/** The largest size or time that a header's eleven octal digits hold. */
const MAX_NUMBER = 8 ** 11 - 1

export const TypeFlag = { File: '0', Symlink: '2', Folder: '5', Pax: 'x', GlobalPax: 'g' } as const

/** Where each field of a header starts. */
const Offset = {
  name: 0,
  mode: 100,
  uid: 108,
  gid: 116,
  size: 124,
  mtime: 136,
  checksum: 148,
  type: 156,
  link: 157,
  magic: 257,
  user: 265,
  group: 297,
  deviceMajor: 329,
  deviceMinor: 337,
  prefix: 345,
}

export interface TarEntry {
  /** A folder's path ends in a slash. */
  path: string
  type: string
  permissions: number
  /** The object's id. It stands in for a path or a link that is too long for the header. */
  hash: string
  size?: number
  link?: Buffer
}

interface Header {
  name: Buffer
  type: string
  permissions: number
  size: number
  prefix?: Buffer
  link?: Buffer
}

/** What starts an archive. `git get-tar-commit-id` reads the commit's id from it. */
export function globalHeader(commit: string | undefined, time: number): Buffer {
  const records = commit ? [paxRecord('comment', commit)] : []
  if (time > MAX_NUMBER) records.push(paxRecord('mtime', String(time)))
  return paxHeader('pax_global_header', TypeFlag.GlobalPax, records, time)
}

/** What precedes an entry's content. */
export function entryHeader(entry: TarEntry, time: number): Buffer {
  const { type, permissions, hash, size = 0, link } = entry
  const path = encodeText(entry.path)
  const header: Header = { name: path, type, permissions, size, link }
  const records: Buffer[] = []
  if (path.length > NAME_BYTES) {
    const slash = path.lastIndexOf('/', Math.min(path.length - 2, PREFIX_BYTES - 1))
    if (slash > 0 && path.length - slash - 1 <= NAME_BYTES) {
      header.prefix = path.subarray(0, slash)
      header.name = path.subarray(slash + 1)
    } else {
      header.name = Buffer.from(`${hash}.data`)
      records.push(paxRecord('path', path))
    }
  }
  if (link && link.length > NAME_BYTES) {
    header.link = Buffer.from(`see ${hash}.paxheader`)
    records.push(paxRecord('linkpath', link))
  }
  if (size > MAX_NUMBER) {
    header.size = 0
    records.push(paxRecord('size', String(size)))
  }
  const extended = paxHeader(`${hash}.paxheader`, TypeFlag.Pax, records, time)
  return Buffer.concat([extended, encodeHeader(header, time)])
}

/** What follows content of this size. */
export function padding(size: number, unit = RECORD_BYTES): Buffer {
  return Buffer.alloc((unit - (size % unit)) % unit)
}

/** What ends an archive of this size: two empty records, and the rest of the block. */
export function trailer(size: number): Buffer {
  const end = Buffer.alloc(2 * RECORD_BYTES)
  return Buffer.concat([end, padding(size + end.length, BLOCK_BYTES)])
}

/** `length key=value\n`, where the length counts its own digits too. */
function paxRecord(key: string, value: string | Buffer): Buffer {
  const rest = Buffer.concat([` ${key}=`, value, '\n'].map((part) => Buffer.from(part)))
  let length = rest.length
  while (length !== rest.length + String(length).length) length++
  return Buffer.concat([Buffer.from(String(length)), rest])
}

function paxHeader(name: string, type: string, records: Buffer[], time: number): Buffer {
  const body = Buffer.concat(records)
  if (body.length === 0) return body
  const header = { name: Buffer.from(name), type, permissions: 0o666, size: body.length }
  return Buffer.concat([encodeHeader(header, time), body, padding(body.length)])
}

function encodeHeader(
  { name, type, permissions, size, prefix, link }: Header,
  time: number,
): Buffer {
  const bytes = Buffer.alloc(RECORD_BYTES)
  const writeOctal = (value: number, offset: number, digits = 7): void => {
    bytes.write(`${value.toString(8).padStart(digits, '0')}\0`, offset)
  }
  name.copy(bytes, Offset.name)
  prefix?.copy(bytes, Offset.prefix)
  link?.copy(bytes, Offset.link)
  writeOctal(permissions, Offset.mode)
  writeOctal(size, Offset.size, 11)
  writeOctal(Math.min(time, MAX_NUMBER), Offset.mtime, 11)
  for (const offset of [Offset.uid, Offset.gid, Offset.deviceMajor, Offset.deviceMinor]) {
    writeOctal(0, offset)
  }
  bytes.write(type, Offset.type)
  bytes.write('ustar\x0000', Offset.magic)
  bytes.write('root', Offset.user)
  bytes.write('root', Offset.group)
  // The checksum is taken with its own field full of spaces.
  bytes.fill(' ', Offset.checksum, Offset.type)
  const checksum = bytes.reduce((sum, byte) => sum + byte, 0)
  writeOctal(checksum, Offset.checksum)
  return bytes
}
