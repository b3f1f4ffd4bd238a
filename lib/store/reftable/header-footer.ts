// A table's header, and its footer with the position of each section. See git's technical/reftable,
// "Header (version 1)", "Header (version 2)" and "Footer".
import { crc32 } from 'node:zlib'
import { GitError } from '../../errors.js'
import type { ObjectFormat } from '../../object/id.js'
import { malformedTable } from './fields.js'

export interface TableHeader {
  objectFormat: ObjectFormat
  /** Zero if blocks are not aligned. */
  blockSize: number
  /** The numbers of the first and the last transaction in the table. */
  minUpdateIndex: number
  maxUpdateIndex: number
}

/** Positions in the file. Zero if a section is absent, or starts in the first block. */
export interface TableFooter {
  refIndex: number
  objects: number
  /** How many bytes of an id form an object record's key. */
  abbreviation: number
  objectIndex: number
  logs: number
  logIndex: number
}

/** By format version. */
const HEADER_LENGTH = { 1: 24, 2: 28 }
export const MAX_HEADER_LENGTH = HEADER_LENGTH[2]
/** The bytes of a footer that follow its copy of the header. */
const FOOTER_FIELDS = 44
const HASH_IDS = { sha1: 'sha1', sha256: 's256' }

export const headerAndFooterLength = (headerLength: number): number =>
  2 * headerLength + FOOTER_FIELDS

export function encodeHeader(header: TableHeader): Buffer {
  const version = header.objectFormat === 'sha1' ? 1 : 2
  const bytes = Buffer.alloc(HEADER_LENGTH[version])
  bytes.write('REFT')
  bytes[4] = version
  bytes.writeUIntBE(header.blockSize, 5, 3)
  bytes.writeBigUInt64BE(BigInt(header.minUpdateIndex), 8)
  bytes.writeBigUInt64BE(BigInt(header.maxUpdateIndex), 16)
  if (version === 2) bytes.write(HASH_IDS[header.objectFormat], 24)
  return bytes
}

export function decodeHeader(table: string, bytes: Buffer): TableHeader & { length: number } {
  if (bytes.length < MAX_HEADER_LENGTH || bytes.toString('latin1', 0, 4) !== 'REFT') {
    throw malformedTable(table, "it does not start with 'REFT'")
  }
  const version = bytes[4]
  if (version !== 1 && version !== 2) {
    throw new GitError('UNSUPPORTED', `'${table}' is a reftable of unknown version ${version}`)
  }
  const hash = version === 1 ? HASH_IDS.sha1 : bytes.toString('latin1', 24, 28)
  if (!Object.values(HASH_IDS).includes(hash)) throw malformedTable(table, `unknown hash '${hash}'`)
  const [minUpdateIndex, maxUpdateIndex] = [8, 16].map((at) => Number(bytes.readBigUInt64BE(at)))
  if (minUpdateIndex > maxUpdateIndex || maxUpdateIndex >= Number.MAX_SAFE_INTEGER) {
    throw malformedTable(table, 'its update indexes are out of range')
  }
  const objectFormat = hash === HASH_IDS.sha1 ? 'sha1' : 'sha256'
  const length = HEADER_LENGTH[version]
  return { objectFormat, blockSize: bytes.readUIntBE(5, 3), minUpdateIndex, maxUpdateIndex, length }
}

export function encodeFooter(header: Buffer, footer: TableFooter): Buffer {
  const { refIndex, objects, abbreviation, objectIndex, logs, logIndex } = footer
  const bytes = Buffer.concat([header], header.length + FOOTER_FIELDS)
  const fields = [refIndex, objects * 32 + abbreviation, objectIndex, logs, logIndex]
  fields.forEach((value, index) => bytes.writeBigUInt64BE(BigInt(value), header.length + index * 8))
  bytes.writeUInt32BE(crc32(bytes.subarray(0, -4)), bytes.length - 4)
  return bytes
}

export function decodeFooter(table: string, header: Buffer, bytes: Buffer): TableFooter {
  const isIntact =
    bytes.subarray(0, header.length).equals(header) &&
    crc32(bytes.subarray(0, -4)) === bytes.readUInt32BE(bytes.length - 4)
  if (!isIntact) throw malformedTable(table, 'its footer is damaged or cut off')
  const [refIndex, packed, objectIndex, logs, logIndex] = [0, 1, 2, 3, 4].map((index) =>
    Number(bytes.readBigUInt64BE(header.length + index * 8)),
  )
  const [objects, abbreviation] = [Math.floor(packed / 32), packed % 32]
  return { refIndex, objects, abbreviation, objectIndex, logs, logIndex }
}
