import { growToFit } from '../../object/id-table.js'
import type { ObjectFormat } from '../../object/id.js'
import { TreeCursor } from '../../object/tree.js'
import { binarySearch } from '../../util/sort.js'
import { DeltaCursor } from '../delta.js'
import type { ObjectBuffer } from './object-buffer.js'

const MIN_ENTRY_LENGTH = 24

/** The base and the delta that an object was built from. */
export interface AppliedDelta {
  base: ObjectBuffer
  delta: Buffer
}

/**
 * Visits a tree's entries, except those that its delta copied whole from its base, and fills in
 * `tree.bounds`. Entries are skipped only where a copy starts at an entry boundary of the base,
 * because the same bytes parsed from another position would be different entries.
 */
export function visitChangedEntries(
  tree: ObjectBuffer,
  applied: AppliedDelta | undefined,
  format: ObjectFormat,
  visit: (entry: TreeCursor, start: number) => void,
): void {
  const entry = new TreeCursor(tree.data, format)
  tree.bounds = growToFit(tree.bounds, Math.ceil(tree.data.length / MIN_ENTRY_LENGTH))
  const { bounds } = tree
  let count = 0
  const visitNext = (): void => {
    const start = entry.end
    bounds[count++] = start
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
