import { growToFit } from '../object/id-table.js'
import type { ObjectFormat } from '../object/id.js'
import { TreeCursor } from '../object/tree.js'

const EMPTY = Buffer.alloc(0)

/**
 * Visits the entries of successive versions of a tree. Versions differ little, so runs of entries
 * that are also in the previous version are compared as bytes and skipped without parsing.
 */
export class TreeScanner {
  #previous: Buffer = EMPTY
  #count = 0
  /** Where each entry of the previous tree starts, and then where the last ends. */
  #starts = new Int32Array(1)
  /** The buffer for the next tree's `#starts`. */
  #spare = new Int32Array(1)

  constructor(private readonly format: ObjectFormat) {}

  /** Calls `visit` for at least the entries that are not in the last tree that `similar` scanned. */
  scan(data: Buffer, visit: (entry: TreeCursor) => void, similar: TreeScanner = this): void {
    const previous = similar.#previous
    const previousStarts = similar.#starts
    // An entry is longer than 16 bytes.
    const starts = growToFit(this.#spare, (data.length >>> 4) + 1)
    const entry = new TreeCursor(data, this.format)
    let count = 0
    for (let old = 0, oldCount = similar.#count; ;) {
      const shift = entry.end - previousStarts[old]
      const last = guessRun(previous, previousStarts, old, oldCount, data, shift)
      if (last > old) {
        const end = previousStarts[last] + shift
        if (!isSameRun(previous, previousStarts[old], data, entry.end, end - entry.end))
          oldCount = 0
        else {
          if (shift === 0 && last - old > 64) starts.set(previousStarts.subarray(old, last), count)
          else
            for (let at = old; at < last; at++)
              starts[count + at - old] = previousStarts[at] + shift
          count += last - old
          entry.end = end
          old = last
        }
      }

      const start = entry.end
      starts[count] = start
      if (!entry.next()) break
      count++
      visit(entry)
      while (old < oldCount && !sortsAfter(previous, previousStarts[old], entry)) old++
    }
    this.#previous = data
    this.#count = count
    this.#spare = this.#starts
    this.#starts = starts
  }
}

function isSameRun(a: Buffer, aAt: number, b: Buffer, bAt: number, length: number): boolean {
  // Deno checks both ranges against the buffer that `compare` is called on, so that is the longer.
  if (a.length < b.length) return isSameRun(b, bAt, a, aAt, length)
  return a.compare(b, bAt, bAt + length, aAt, aAt + length) === 0
}

/** The first entry from `old` on whose last two bytes are not found `shift` further on in `data`. */
function guessRun(
  previous: Buffer,
  starts: Int32Array,
  old: number,
  count: number,
  data: Buffer,
  shift: number,
): number {
  const limit = data.length - shift
  for (; old < count; old++) {
    const end = starts[old + 1]
    if (end > limit || data[end + shift - 1] !== previous[end - 1]) break
    if (data[end + shift - 2] !== previous[end - 2]) break
  }
  return old
}

/** Whether the entry at `tree[start]` comes after `entry`. A wrong result only costs time. */
function sortsAfter(tree: Buffer, start: number, { data, nameAt, idAt }: TreeCursor): boolean {
  let at = start
  while (tree[at++] !== 0x20);
  for (let other = nameAt; other < idAt; other++, at++) {
    if (tree[at] !== data[other]) return tree[at] > data[other]
  }
  return false
}
