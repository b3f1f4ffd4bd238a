// See git's technical/reftable, "Obj block format".
import { bucketSort } from '../../util/sort.js'
import type { ObjectRecord, RefRecord } from './records.js'

/**
 * The bytes of an id that fit in a number. Ids with the same prefix share a record, which the
 * format allows.
 */
const PREFIX_BYTES = 6
const MIN_KEY_LENGTH = 2
const BATCH_LENGTH = 4096

/** Collects, for each object, the blocks with refs to it, for a table's object section. */
export class ObjectMap {
  readonly #prefixes: number[] = []
  readonly #positions: number[] = []
  readonly #inBlock = new Set<number>()

  add({ value }: RefRecord, position: number): void {
    if (!value || 'target' in value) return
    if (position !== this.#positions.at(-1)) this.#inBlock.clear()
    for (const id of value.peeled ? [value.hash, value.peeled] : [value.hash]) {
      const prefix = parseInt(id.slice(0, 2 * PREFIX_BYTES), 16)
      if (this.#inBlock.has(prefix)) continue
      this.#inBlock.add(prefix)
      this.#prefixes.push(prefix)
      this.#positions.push(position)
    }
  }

  /**
   * Returns the sorted records, with the shortest unique keys. A record for more than `maxBlocks`
   * blocks lists none.
   */
  async finish(
    maxBlocks: number,
  ): Promise<{ keyLength: number; records: Iterable<ObjectRecord[]> }> {
    const [prefixes, positions] = [this.#prefixes, this.#positions]
    const order = await bucketSort(
      prefixes.length,
      (entry) => prefixes[entry] / 256 ** PREFIX_BYTES,
      (a, b) => prefixes[a] - prefixes[b] || a - b,
    )
    let dropped = PREFIX_BYTES - MIN_KEY_LENGTH
    for (let at = 1, unit = 256 ** dropped; at < order.length; at++) {
      const [low, high] = [prefixes[order[at - 1]], prefixes[order[at]]]
      while (low < high && Math.floor(low / unit) === Math.floor(high / unit))
        unit = 256 ** --dropped
    }
    const keyLength = PREFIX_BYTES - dropped

    function* records(): Iterable<ObjectRecord[]> {
      const id = Buffer.alloc(PREFIX_BYTES)
      for (let at = 0; at < order.length;) {
        const batch = []
        while (at < order.length && batch.length < BATCH_LENGTH) {
          const [prefix, blocks] = [prefixes[order[at]], [positions[order[at++]]]]
          while (at < order.length && prefixes[order[at]] === prefix)
            blocks.push(positions[order[at++]])
          id.writeUIntBE(prefix, 0, PREFIX_BYTES)
          const key = id.toString('latin1', 0, keyLength)
          batch.push({ key, positions: blocks.length > maxBlocks ? [] : blocks })
        }
        yield batch
      }
    }
    return { keyLength, records: records() }
  }
}
