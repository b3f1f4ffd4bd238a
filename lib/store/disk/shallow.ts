import { unlinkSync } from 'node:fs'
import { GitError } from '../../errors.js'
import { isId } from '../../object/id.js'
import { ifPresent, readLines } from '../files.js'
import type { CommitOptions } from '../repository.js'
import type { Layout } from './layout.js'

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
  { shallow = [], unshallow = [] }: CommitOptions,
  storeObjects: () => Promise<void>,
): Promise<void> {
  if (shallow.length + unshallow.length === 0) return storeObjects()
  const bad = shallow.find((id) => !isId(id, layout.objectFormat))
  if (bad !== undefined) throw new GitError('INVALID_ARGUMENT', `shallow '${bad}' is not an id`)
  const lock = await layout.files.lock(shallowPath(layout), LOCK_WAIT_MS)
  try {
    const ids = readShallow(layout)
    for (const id of shallow) ids.add(id.toLowerCase())
    for (const id of unshallow) ids.delete(id.toLowerCase())
    if (ids.size > 0) await lock.write(`${[...ids].sort().join('\n')}\n`)
    await storeObjects()
    if (ids.size > 0) lock.commit()
    else ifPresent(shallowPath(layout), unlinkSync)
  } finally {
    lock.discard()
  }
}
