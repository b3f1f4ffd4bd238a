import { withRoom } from '../object/id-table.js'
import type { ObjectFormat } from '../object/id.js'
import { TreeCursor } from '../object/tree.js'

/**
 * Visits the entries of one version of a folder after another. Versions differ little, so runs of
 * entries that the previous one had too are recognised in bulk and passed over, unparsed.
 */
export class TreeScanner {
  #previous: Buffer = Buffer.alloc(0)
  #count = 0
  /** Where each entry of the previous tree starts, and then where the last ends. */
  #starts = new Uint32Array(64)
  #spare = new Uint32Array(64)

  constructor(private readonly format: ObjectFormat) {}

  /** Starts on another folder. */
  reset(): void {
    this.#count = 0
  }

  /** Calls `visit` for at least those entries that the previous tree did not have. */
  scan(data: Buffer, visit: (entry: TreeCursor) => void): void {
    const previous = this.#previous
    const before = this.#starts
    // An entry is longer than 16 bytes.
    const starts = withRoom(this.#spare, (data.length >>> 4) + 1)
    const entry = new TreeCursor(data, this.format)
    let count = 0
    for (let old = 0, oldCount = this.#count; ;) {
      // Guess at a run by the last bytes of each id, and then compare it whole.
      const shift = entry.end - before[old]
      let last = old
      for (; last < oldCount; last++) {
        const end = before[last + 1]
        if (end + shift > data.length || data[end + shift - 1] !== previous[end - 1]) break
        if (data[end + shift - 2] !== previous[end - 2]) break
        starts[count + last - old] = before[last] + shift
      }
      if (last > old) {
        const end = before[last] + shift
        if (data.compare(previous, before[old], before[last], entry.end, end) === 0) {
          count += last - old
          entry.end = end
          old = last
        } else {
          oldCount = 0
        }
      }

      const start = entry.end
      starts[count] = start
      if (!entry.next()) break
      count++
      visit(entry)
      while (old < oldCount && !sortsAfter(previous, before[old], entry)) old++
    }
    this.#previous = data
    this.#count = count
    this.#spare = before
    this.#starts = starts
  }
}

/** Whether the entry at `tree[start]` comes after `entry`. A wrong answer only costs time. */
function sortsAfter(tree: Buffer, start: number, { data, nameAt, idAt }: TreeCursor): boolean {
  let at = start
  while (tree[at++] !== 0x20);
  for (let other = nameAt; other < idAt; other++, at++) {
    if (tree[at] !== data[other]) return tree[at] > data[other]
  }
  return false
}
