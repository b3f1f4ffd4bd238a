// A pack's `.rev` and `.mtimes` files, which have a 32-bit number for each object.
// See gitformat-pack(5), "pack-*.rev files" and "pack-*.mtimes files".
import { createHash } from 'node:crypto'
import { HASH_VERSION } from '../../pack/commit-graph.js'
import type { PackIndex } from '../../pack/idx.js'
import { encodeWords } from '../build-commit-graph.js'

const SIGNATURES = { rev: 'RIDX', mtimes: 'MTME' }
const VERSION = 1
const HEADER_LENGTH = 12

export function formatPackTable(
  kind: keyof typeof SIGNATURES,
  { format, packChecksum }: PackIndex,
  values: Uint32Array,
): Buffer {
  const body = Buffer.concat([
    Buffer.from(SIGNATURES[kind]),
    encodeWords([VERSION, HASH_VERSION[format]]),
    encodeWords(values),
    Buffer.from(packChecksum, 'hex'),
  ])
  return Buffer.concat([body, createHash(format).update(body).digest()])
}

/** Returns each object's time in seconds, by index position. Null if the file is damaged. */
export function parseMtimes(file: Buffer, index: PackIndex): Uint32Array | null {
  if (file.length !== HEADER_LENGTH + index.count * 4 + 2 * index.idLength) return null
  const times = new Uint32Array(index.count).map((_, at) =>
    file.readUInt32BE(HEADER_LENGTH + at * 4),
  )
  return formatPackTable('mtimes', index, times).equals(file) ? times : null
}
