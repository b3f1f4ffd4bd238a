// An object may be stored more than once: in several packs, loose, or in an alternate. If one copy
// is damaged, another is read, as in git.
import { isDamage } from '../errors.js'
import { hashObject } from '../object/hash.js'
import type { GitObject, ObjectFormat } from '../object/id.js'
import { applyDelta } from '../pack/delta.js'
import type { PackReader } from '../pack/read/reader.js'
import type { MaybePromise } from '../util/maybe-promise.js'
import { TimeSlicer } from '../util/time-slicer.js'

/** A place that holds objects in no pack. */
interface UnpackedCopies {
  has(id: string): true | null
  read(id: string): MaybePromise<GitObject | null>
}

interface CopySource {
  objectFormat: ObjectFormat
  packs(allowStale: boolean): MaybePromise<readonly { reader: PackReader }[]>
  unpacked: UnpackedCopies & { byFolder?(): UnpackedCopies[] }
}

interface PackedCopy {
  reader: PackReader
  offset: number
}

/** @internal */
export class ObjectCopies {
  constructor(private readonly source: CopySource) {}

  async isStoredTwice(id: string): Promise<boolean> {
    const unpacked = this.#unpackedPlaces().filter((place) => place.has(id))
    return unpacked.length + (await this.#packedCopies(id)).length > 1
  }

  /** Call this with the error of a read. Returns an intact copy, or else throws that error. */
  async recover(id: string, error: unknown): Promise<GitObject> {
    const object = isDamage(error) && (await this.#readIntact(id, new Set(), new TimeSlicer()))
    if (!object) throw error
    return object
  }

  async #readIntact(id: string, tried: Set<string>, slicer: TimeSlicer): Promise<GitObject | null> {
    if (tried.has(id)) return null
    tried.add(id)
    const packed = await this.#packedCopies(id)
    const withIntactBase = async ({ reader, offset }: PackedCopy): Promise<GitObject | null> => {
      const delta = await reader.readDelta(offset)
      const base = delta && (await this.#readIntact(delta.baseId, tried, slicer))
      return base && { type: base.type, data: applyDelta(base.data, delta.data, reader.allocate) }
    }
    const reads = [
      ...packed.map((copy) => () => copy.reader.read(copy.offset)),
      ...this.#unpackedPlaces().map((place) => () => place.read(id)),
      ...packed.map((copy) => () => withIntactBase(copy)),
    ]
    for (const read of reads) {
      if (slicer.due) await slicer.yield()
      try {
        const object = await read()
        if (object && hashObject(this.source.objectFormat, object) === id) return object
      } catch (error) {
        if (!isDamage(error)) throw error
      }
    }
    return null
  }

  async #packedCopies(id: string): Promise<PackedCopy[]> {
    return (await this.source.packs(true)).flatMap(({ reader }) => {
      const position = reader.index.findHex(id)
      return position < 0 ? [] : { reader, offset: reader.index.offset(position) }
    })
  }

  #unpackedPlaces(): UnpackedCopies[] {
    const { unpacked } = this.source
    return unpacked.byFolder?.() ?? [unpacked]
  }
}

/** @internal Whether the entry of any of these objects, which are all in `pack`, fails its CRC. */
export async function hasDamagedEntry(pack: PackReader, ids: Iterable<string>): Promise<boolean> {
  const slicer = new TimeSlicer()
  for (const id of ids) {
    if (!(await pack.isIntact(pack.index.findHex(id)))) return true
    if (slicer.due) await slicer.yield()
  }
  return false
}
