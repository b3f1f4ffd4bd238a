import { growToFit, nextCapacity } from '../../object/id-table.js'
import { idLength, type ObjectFormat } from '../../object/id.js'
import { PACK_HEADER_LENGTH } from '../header.js'

/** In `bases`: the entry is not a delta. */
export const NO_BASE = -1

/** Converts an index into `DeltaScheduler.refBases` to its negative value in `bases`, and back. */
export const refBaseMarker = (number: number): number => -2 - number

/**
 * A pack's entries, numbered in pack order. The arrays grow as entries arrive, because the count in
 * the pack's header is not trusted.
 */
export class EntryTable {
  count = 0
  /** One more than there are entries: the last is where the next would start. */
  offsets = Float64Array.of(PACK_HEADER_LENGTH)
  crcs = new Uint32Array(0)
  /**
   * The entry that a delta is based on, a `refBaseMarker` if only its id is known, or `NO_BASE`.
   */
  bases = new Int32Array(0)
  /** The code of the object's type, once its id is known. */
  types = new Uint8Array(0)
  ids = new Uint8Array(0)
  deltas = 0
  /** Deltas whose ids are not yet known. */
  unresolved = 0
  readonly idLength: number

  constructor(
    format: ObjectFormat,
    readonly declaredCount: number,
  ) {
    this.idLength = idLength(format)
  }

  add(end: number, crc: number, base: number): number {
    const entry = this.count++
    if (entry === this.crcs.length) {
      const capacity = nextCapacity(entry, this.declaredCount)
      this.crcs = growToFit(this.crcs, capacity - 1)
      this.offsets = growToFit(this.offsets, capacity)
      this.bases = growToFit(this.bases, capacity - 1)
      this.types = growToFit(this.types, capacity - 1)
      this.ids = growToFit(this.ids, capacity * this.idLength - 1)
    }
    this.offsets[entry + 1] = end
    this.crcs[entry] = crc
    this.bases[entry] = base
    if (base !== NO_BASE) {
      this.deltas++
      this.unresolved++
    }
    return entry
  }

  setId(entry: number, type: number, id: Uint8Array, idAt: number): void {
    const { ids, idLength } = this
    for (let index = 0; index < idLength; index++) ids[entry * idLength + index] = id[idAt + index]
    this.types[entry] = type
    if (this.bases[entry] !== NO_BASE) this.unresolved--
  }

  hex(entry: number): string {
    return Buffer.from(this.ids.buffer, entry * this.idLength, this.idLength).toString('hex')
  }
}
