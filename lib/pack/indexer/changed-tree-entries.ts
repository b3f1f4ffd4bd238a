import { growToFit } from '../../object/id-table.js'
import type { ObjectFormat } from '../../object/id.js'
import { TreeCursor } from '../../object/tree.js'
import { binarySearch } from '../../util/sort.js'
import { DeltaCursor } from '../delta.js'
import type { ObjectBuffer } from './object-buffer.js'

/** How an object was built. */
export interface AppliedDelta {
  base: ObjectBuffer
  delta: Buffer
}

/**
 * Visits the entries of a tree other than those that its delta copied whole from its base, and
 * fills in the tree's bounds. Entries are skipped only where a copy starts at one of the base's
 * bounds, since the same bytes read from anywhere else would be other entries.
 */
export function visitChangedEntries(
  tree: ObjectBuffer,
  applied: AppliedDelta | undefined,
  format: ObjectFormat,
  visit: (entry: TreeCursor, start: number) => void,
): void {
  const entry = new TreeCursor(tree.data, format)
  // No entry is shorter than 24 bytes.
  const bounds = (tree.bounds = growToFit(tree.bounds, Math.ceil(tree.data.length / 24)))
  let count = 0
  const visitNext = (): void => {
    const start = (bounds[count++] = entry.end)
    entry.next()
    visit(entry, start)
  }

  if (!applied) while (entry.end < tree.data.length) visitNext()
  else {
    const { bounds: baseBounds, boundCount } = applied.base
    for (const run = new DeltaCursor(applied.delta); run.next();) {
      const runEnd = run.to + run.length
      const shift = run.to - run.from
      while (entry.end < runEnd) {
        let at = run.fromBase ? binarySearch(baseBounds, boundCount, entry.end - shift) : -1
        if (at >= 0) {
          while (at + 1 < boundCount && baseBounds[at + 1] + shift <= runEnd) {
            bounds[count++] = baseBounds[at++] + shift
          }
          entry.end = baseBounds[at] + shift
        }
        if (entry.end < runEnd) visitNext()
      }
    }
  }
  bounds[count++] = entry.end
  tree.boundCount = count
}
