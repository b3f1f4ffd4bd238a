// The four kinds of record. Each has a key, a three-bit `tag`, and a value. See git's
// technical/reftable, "ref record", "log record", "index record" and "obj record".
import { idLength } from '../../object/id.js'
import { fromLatin1, toLatin1 } from '../../util/text.js'
import type { Signature } from '../refs/reflog.js'
import type { RefValue, StoredRef } from '../refs/storage.js'
import type { FieldReader, FieldWriter } from './fields.js'
import type { TableHeader } from './header-footer.js'

export interface RefRecord extends StoredRef {
  updateIndex: number
}

export interface LogRecord {
  name: string
  updateIndex: number
  /** Null hides the entry that an older table holds. An absent id is all zeros. */
  entry: (Signature & { from: string; to: string; message: string }) | null
}

/** The last key of a block, and where that block is. */
export interface IndexRecord {
  key: string
  position: number
}

/** An id prefix, and the blocks with refs to it: none if there are too many to list. */
export interface ObjectRecord {
  key: string
  positions: number[]
}

export interface RecordEncoder<T> {
  /** The first byte of a block of these. */
  blockType: number
  key(record: T): string
  tag(record: T): number
  write(output: FieldWriter, record: T, header: TableHeader): void
}

export interface RecordCodec<T> extends RecordEncoder<T> {
  read(input: FieldReader, key: string, tag: number, header: TableHeader): T
}

const [DELETION, ONE_ID, TWO_IDS, SYMBOLIC] = [0, 1, 2, 3]

export const refCodec: RecordCodec<RefRecord> = {
  blockType: 'r'.charCodeAt(0),
  key: ({ name }) => toLatin1(name),
  tag: ({ value }) =>
    !value ? DELETION : 'target' in value ? SYMBOLIC : value.peeled ? TWO_IDS : ONE_ID,

  write(output, { value, updateIndex }, { minUpdateIndex }) {
    output.varint(updateIndex - minUpdateIndex)
    if (value && 'target' in value) output.text(value.target)
    else if (value) output.string(value.hash + (value.peeled ?? ''), 'hex')
  },

  read(input, key, tag, { minUpdateIndex, maxUpdateIndex, objectFormat }) {
    const updateIndex = minUpdateIndex + input.varint()
    if (updateIndex > maxUpdateIndex) input.fail("a ref's update index is out of range")
    let value: RefValue | null = null
    if (tag === SYMBOLIC) value = { target: input.text() }
    else if (tag === ONE_ID || tag === TWO_IDS) {
      const length = idLength(objectFormat)
      const hash = input.string(length, 'hex')
      value = { hash, peeled: tag === TWO_IDS ? input.string(length, 'hex') : null }
    } else if (tag !== DELETION) input.fail(`a ref has unknown type ${tag}`)
    return { name: fromLatin1(key), value, updateIndex }
  },
}

const LOG_ENTRY = 1
const ALL_ONES = 2n ** 64n - 1n

export const logCodec: RecordCodec<LogRecord> = {
  blockType: 'g'.charCodeAt(0),
  tag: ({ entry }) => (entry ? LOG_ENTRY : DELETION),

  // The index is inverted so that a ref's newest entry comes first.
  key({ name, updateIndex }) {
    const suffix = Buffer.alloc(9)
    suffix.writeBigUInt64BE(ALL_ONES - BigInt(updateIndex), 1)
    return toLatin1(name) + suffix.toString('latin1')
  },

  write(output, { entry }) {
    if (!entry) return
    output.string(entry.from + entry.to, 'hex')
    output.text(entry.name)
    output.text(entry.email)
    output.varint(entry.seconds)
    output.uint(entry.zone & 0xffff, 2)
    output.text(entry.message)
  },

  read(input, key, tag, { objectFormat }) {
    if (key.at(-9) !== '\0' || tag > LOG_ENTRY) input.fail('a log record has a bad key or type')
    const updateIndex = Number(ALL_ONES - Buffer.from(key.slice(-8), 'latin1').readBigUInt64BE())
    if (!Number.isSafeInteger(updateIndex)) input.fail("a log's update index is out of range")
    const record = { name: fromLatin1(key.slice(0, -9)), updateIndex }
    if (tag === DELETION) return { ...record, entry: null }
    const [from, to] = [0, 1].map(() => input.string(idLength(objectFormat), 'hex'))
    const [name, email, seconds, zone] = [input.text(), input.text(), input.varint(), input.int16()]
    return { ...record, entry: { from, to, name, email, seconds, zone, message: input.text() } }
  },
}

export const indexCodec: RecordCodec<IndexRecord> = {
  blockType: 'i'.charCodeAt(0),
  key: ({ key }) => key,
  tag: () => 0,
  write: (output, { position }) => output.varint(position),
  read: (input, key) => ({ key, position: input.varint() }),
}

/** Object records are written only for git to read. This library never looks refs up by object. */
export const objectEncoder: RecordEncoder<ObjectRecord> = {
  blockType: 'o'.charCodeAt(0),
  key: ({ key }) => key,
  tag: ({ positions }) => (positions.length < 8 ? positions.length : 0),

  write(output, { positions }) {
    if (positions.length === 0 || positions.length >= 8) output.varint(positions.length)
    positions.forEach((position, at) => output.varint(position - (at > 0 ? positions[at - 1] : 0)))
  },
}
