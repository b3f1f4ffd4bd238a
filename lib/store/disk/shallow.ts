import { unlinkSync } from 'node:fs'
import { GitError } from '../../errors.js'
import { isId } from '../../object/id.js'
import { boundaryAfter, type BoundaryMove, checkMove } from '../shallow-change.js'
import { ifPresent, readLines } from '../files.js'
import { syncPath } from '../pending-file.js'
import type { Layout } from './context.js'

const LOCK_WAIT_MS = 1000

export const shallowPath = ({ commonDir }: Layout): string => `${commonDir}/shallow`

export function readShallow(layout: Layout): Set<string> {
  const path = shallowPath(layout)
  const ids = readLines(path).map((line) => line.trim().toLowerCase())
  const bad = ids.find((id) => !isId(id, layout.objectFormat))
  if (bad === undefined) return new Set(ids)
  throw new GitError('CORRUPT_REPOSITORY', `'${path}' is malformed: '${bad.slice(0, 80)}' is no id`)
}

/** Moves the boundary under its lock, which is taken before `storeObjects` is run. */
export async function changeShallow(
  layout: Layout,
  move: BoundaryMove,
  storeObjects: () => Promise<void>,
): Promise<void> {
  if (!checkMove(move, layout.objectFormat)) return storeObjects()
  const lock = await layout.files.lock(shallowPath(layout), LOCK_WAIT_MS)
  try {
    const ids = boundaryAfter(readShallow(layout), move)
    if (ids.length > 0) await lock.write(`${ids.join('\n')}\n`)
    await storeObjects()
    if (ids.length > 0) lock.commit()
    else ifPresent(shallowPath(layout), unlinkSync)
    // A ref that outlived its boundary would lead to parents that are missing.
    await syncPath(layout.commonDir)
  } finally {
    lock.discard()
  }
}
