import { unlinkSync } from 'node:fs'
import { GitError } from '../../errors.js'
import { isId } from '../../object/id.js'
import { ifPresent, readLines } from '../files.js'
import { syncPath } from '../pending-file.js'
import { applyShallowChange, checkShallowChange, type ShallowChange } from '../shallow-change.js'
import type { DiskContext } from './context.js'

const LOCK_WAIT_MS = 1000

export const shallowPath = ({ commonDir }: DiskContext): string => `${commonDir}/shallow`

export function readShallow(disk: DiskContext): Set<string> {
  const path = shallowPath(disk)
  const ids = readLines(path).map((line) => line.trim().toLowerCase())
  const bad = ids.find((id) => !isId(id, disk.objectFormat))
  if (bad === undefined) return new Set(ids)
  throw new GitError('CORRUPT_REPOSITORY', `'${path}' is malformed: '${bad.slice(0, 80)}' is no id`)
}

/** Moves the boundary under its lock, which is taken before `storeObjects` is run. */
export async function changeShallow(
  disk: DiskContext,
  change: ShallowChange,
  storeObjects: () => Promise<void>,
): Promise<void> {
  if (!checkShallowChange(change, disk.objectFormat)) return storeObjects()
  const lock = await disk.files.lock(shallowPath(disk), LOCK_WAIT_MS)
  try {
    const ids = applyShallowChange(readShallow(disk), change)
    if (ids.length > 0) await lock.write(`${ids.join('\n')}\n`)
    await storeObjects()
    if (ids.length > 0) lock.commit()
    else ifPresent(shallowPath(disk), unlinkSync)
    // A ref that outlived its boundary would lead to parents that are missing.
    await syncPath(disk.commonDir)
  } finally {
    lock.discard()
  }
}
