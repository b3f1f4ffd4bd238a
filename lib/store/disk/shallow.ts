// The file that lists the shallow commits. See gitrepository-layout(5), "shallow".
import { unlinkSync } from 'node:fs'
import { GitError } from '../../errors.js'
import { isId } from '../../object/id.js'
import { ifPresent, readLines } from '../files.js'
import { syncPath } from '../pending-file.js'
import { applyShallowChange, checkShallowChange, type ShallowChange } from '../shallow-change.js'
import type { DiskContext } from './context.js'

export const shallowPath = ({ commonDir }: DiskContext): string => `${commonDir}/shallow`

export function readShallow(disk: DiskContext): Set<string> {
  const path = shallowPath(disk)
  const ids = readLines(path).map((line) => line.trim().toLowerCase())
  const bad = ids.find((id) => !isId(id, disk.objectFormat))
  if (bad === undefined) return new Set(ids)
  throw new GitError('CORRUPT_REPOSITORY', `'${path}' is malformed: '${bad.slice(0, 80)}' is no id`)
}

/** Takes the boundary's lock, runs `storeObjects`, and then changes the boundary. */
export async function changeShallow(
  disk: DiskContext,
  change: ShallowChange,
  storeObjects: () => Promise<void>,
): Promise<void> {
  if (!checkShallowChange(change, disk.objectFormat)) return storeObjects()
  const lock = await disk.files.lock(shallowPath(disk))
  try {
    const ids = applyShallowChange(readShallow(disk), change)
    if (ids.length > 0) await lock.write(`${ids.join('\n')}\n`)
    await storeObjects()
    if (ids.length > 0) lock.commit()
    else ifPresent(shallowPath(disk), unlinkSync)
    // If a ref survived a crash and the boundary did not, the ref would reach missing parents.
    await syncPath(disk.commonDir)
  } finally {
    lock.discard()
  }
}
