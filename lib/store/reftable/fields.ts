// The fields of a record. See git's technical/reftable, "Varint encoding".
// A key is a string with one character for each byte, so that `<` compares keys in byte order.
import { GitError } from '../../errors.js'
import { decodeText, toLatin1 } from '../../util/text.js'

export function malformedTable(table: string, problem: string): GitError {
  return new GitError('CORRUPT_REPOSITORY', `the reftable '${table}' is malformed: ${problem}`)
}

/** Reads the fields of records, never past `end`. */
export class FieldReader {
  constructor(
    private readonly table: string,
    private readonly bytes: Buffer,
    public at: number,
    private readonly end: number,
  ) {}

  get isDone(): boolean {
    return this.at >= this.end
  }

  fail(problem: string): never {
    throw malformedTable(this.table, problem)
  }

  varint(): number {
    let value = -1
    for (let byte = 0x80; byte & 0x80;) {
      byte = this.bytes[this.#skip(1)]
      value = (value + 1) * 128 + (byte & 0x7f)
      if (value > Number.MAX_SAFE_INTEGER) this.fail('a number is too large')
    }
    return value
  }

  int16(): number {
    return this.bytes.readInt16BE(this.#skip(2))
  }

  string(length: number, encoding: 'hex' | 'latin1'): string {
    const start = this.#skip(length)
    return this.bytes.toString(encoding, start, this.at)
  }

  /** Reads text that is prefixed with its length. */
  text(): string {
    const start = this.#skip(this.varint())
    return decodeText(this.bytes, start, this.at)
  }

  #skip(length: number): number {
    if (this.at + length > this.end) this.fail('a record runs past the end of its block')
    this.at += length
    return this.at - length
  }
}

/** Writes the same fields, into a buffer that grows. */
export class FieldWriter {
  bytes = Buffer.allocUnsafe(8192)
  length = 0

  varint(value: number): void {
    this.#varint(value, 0)
  }

  uint(value: number, size: number): void {
    const start = this.#reserve(size)
    this.bytes.writeUIntBE(value, start, size)
  }

  string(text: string, encoding: 'hex' | 'latin1'): void {
    const start = this.#reserve(encoding === 'hex' ? text.length / 2 : text.length)
    this.bytes.write(text, start, encoding)
  }

  text(text: string): void {
    const key = toLatin1(text)
    this.varint(key.length)
    this.string(key, 'latin1')
  }

  #varint(value: number, more: number): void {
    if (value >= 128) this.#varint(Math.floor(value / 128) - 1, 0x80)
    const start = this.#reserve(1)
    this.bytes[start] = more | (value % 128)
  }

  #reserve(size: number): number {
    const end = this.length + size
    if (end > this.bytes.length) this.bytes = Buffer.concat([this.bytes], end * 2)
    this.length = end
    return end - size
  }
}
