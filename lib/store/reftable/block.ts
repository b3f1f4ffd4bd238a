// A block holds its type and length, prefix-compressed records, and the offsets of the restart
// points, where a key is stored in full. See git's technical/reftable, "Ref block format".
import { bisect } from '../../util/sort.js'
import { FieldReader, FieldWriter, malformedTable } from './fields.js'
import type { TableHeader } from './header-footer.js'
import type { RecordCodec, RecordEncoder } from './records.js'

export const BLOCK_HEADER_LENGTH = 4
const RESTART_INTERVAL = 16
const MAX_RESTARTS = 0xffff
/** Without a limit, prefix compression would let one block expand to terabytes of keys. */
const MAX_KEY_LENGTH = 65_536

export interface Block {
  table: string
  header: TableHeader
  /** The whole block. The first block also includes the file's header. */
  bytes: Buffer
  /** The offset of the first record. */
  start: number
}

/** A block's records, from the first whose key is not before `from`. */
export function* readBlock<T>(
  block: Block,
  codec: RecordCodec<T>,
  from: string,
): Generator<T, undefined> {
  const { table, header, bytes, start } = block
  const restarts = bytes.readUInt16BE(bytes.length - 2)
  const end = bytes.length - 2 - 3 * restarts
  if (restarts === 0 || end <= start) throw malformedTable(table, 'a block has a bad restart table')
  const input = new FieldReader(table, bytes, start, end)
  let [key, tag] = ['', 0]

  function readKey(): void {
    const shared = input.varint()
    const packed = input.varint()
    const length = Math.floor(packed / 8)
    if (shared > key.length || shared + length > MAX_KEY_LENGTH)
      input.fail('a key has a bad length')
    const next = key.slice(0, shared) + input.string(length, 'latin1')
    if (next <= key) input.fail('its keys are out of order')
    key = next
    tag = packed % 8
  }

  function restartAt(index: number): void {
    input.at = index < 0 ? start : bytes.readUIntBE(end + 3 * index, 3)
    if (input.at < start || input.isDone) input.fail('a block has a bad restart table')
    key = ''
  }

  const after = bisect(from ? restarts : 0, (index) => {
    restartAt(index)
    readKey()
    return key <= from
  })
  restartAt(after - 1)
  while (!input.isDone) {
    readKey()
    const record = codec.read(input, key, tag, header)
    if (key >= from) yield record
  }
}

export class BlockWriter<T> {
  count = 0
  lastKey = ''
  readonly #output = new FieldWriter()
  #restarts: number[] = []
  #start = 0

  constructor(
    private readonly codec: RecordEncoder<T>,
    private readonly header: TableHeader,
  ) {}

  /** Starts a block, after the file's header if it is the first. */
  begin(fileHeader = ''): void {
    this.count = 0
    this.#output.length = 0
    this.#restarts = []
    this.#start = fileHeader.length
    this.#output.string(fileHeader, 'latin1')
    this.#output.uint(0, BLOCK_HEADER_LENGTH)
  }

  /** Adds a record, unless the block would then be longer than `maxLength`. */
  add(key: string, record: T, maxLength: number): boolean {
    const output = this.#output
    const before = output.length
    const restarts = this.count % RESTART_INTERVAL === 0 && this.#restarts.length < MAX_RESTARTS
    let shared = 0
    while (!restarts && shared < key.length && key[shared] === this.lastKey[shared]) shared++
    output.varint(shared)
    output.varint((key.length - shared) * 8 + this.codec.tag(record))
    output.string(key.slice(shared), 'latin1')
    this.codec.write(output, record, this.header)
    if (output.length + 3 * (this.#restarts.length + Number(restarts)) + 2 > maxLength) {
      output.length = before
      return false
    }
    if (restarts) this.#restarts.push(before)
    this.lastKey = key
    this.count++
    return true
  }

  /** Finishes the block. Returns its header, which is never compressed, and its body. */
  end(): [Buffer, Buffer] {
    const output = this.#output
    for (const offset of this.#restarts) output.uint(offset, 3)
    output.uint(this.#restarts.length, 2)
    const bytes = Buffer.from(output.bytes.subarray(0, output.length))
    bytes[this.#start] = this.codec.blockType
    bytes.writeUIntBE(bytes.length, this.#start + 1, 3)
    const split = this.#start + BLOCK_HEADER_LENGTH
    return [bytes.subarray(0, split), bytes.subarray(split)]
  }
}
