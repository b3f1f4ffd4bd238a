// Threads report objects' ids and links as fixed-size records: a kind (1 byte), an entry number (4
// bytes) and an id.

/** The entry is an object with this id. Add its type's code. */
export const HAS_ID = 0x00
/** The entry links to this id. Add the code of the type that the link implies. */
export const LINKS_TO = 0x10
/** The entry is a commit with this parent. */
export const HAS_PARENT = 0x20
/** The entry is a tree that has this id as its `.gitmodules`, or its `.gitattributes`. */
export const HAS_GITMODULES = 0x30
export const HAS_GITATTRIBUTES = 0x40
export const TYPE_MASK = 0x0f

const ID_AT = 5
const RECORDS_PER_FLUSH = 2048

/** Receives records. The buffer is reused after it returns. */
export type OnRecords = (records: Buffer) => void

export class RecordWriter {
  readonly #records: Buffer
  #length = 0

  constructor(
    private readonly idLength: number,
    private readonly onRecords: OnRecords,
  ) {
    this.#records = Buffer.alloc(RECORDS_PER_FLUSH * (ID_AT + idLength))
  }

  add(kind: number, entry: number, id: Uint8Array, idAt: number): void {
    const records = this.#records
    const at = this.#begin(kind, entry)
    for (let index = 0; index < this.idLength; index++) records[at + index] = id[idAt + index]
  }

  addHex(kind: number, entry: number, id: string): void {
    this.#records.write(id, this.#begin(kind, entry), 'hex')
  }

  flush(): void {
    const records = this.#records.subarray(0, this.#length)
    this.#length = 0
    if (records.length > 0) this.onRecords(records)
  }

  /** Starts a record, and returns the position for its id. */
  #begin(kind: number, entry: number): number {
    if (this.#length === this.#records.length) this.flush()
    const at = this.#length
    this.#records[at] = kind
    this.#records.writeUInt32LE(entry, at + 1)
    this.#length += ID_AT + this.idLength
    return at + ID_AT
  }
}

export function readRecords(
  records: Buffer,
  idLength: number,
  visit: (kind: number, entry: number, idAt: number) => void,
): void {
  for (let at = 0; at < records.length; at += ID_AT + idLength) {
    visit(records[at], records.readUInt32LE(at + 1), at + ID_AT)
  }
}
