import { GitError } from '../../errors.js'
import type { Quarantine, Repository } from '../repository.js'
import { markTemporary, removeTemporary } from '../temporary.js'
import { joinPaths } from './alternates.js'
import { randomSuffix } from './file-maker.js'
import type { Layout } from './layout.js'
import { migrateObjects } from './new-objects.js'
import { diskObjects } from './object-store.js'
import { changeShallow } from './shallow.js'

/** New objects wait in a folder named as git names its own, so that `git gc` sweeps up after a crash. */
export function openQuarantine(layout: Layout, base: Repository, roots: string[]): Quarantine {
  const { files } = layout
  const dir = `${roots[0]}/tmp_objdir-incoming-${randomSuffix()}`
  markTemporary(dir)
  files.folder(`${dir}/pack`)
  const objects = diskObjects(layout, [dir, ...roots])
  let isClosed = false

  return {
    ...base,
    objects: objects.store,
    environment: {
      GIT_QUARANTINE_PATH: dir,
      GIT_OBJECT_DIRECTORY: dir,
      GIT_ALTERNATE_OBJECT_DIRECTORIES: joinPaths(roots),
    },

    async commit(commands = [], options = {}) {
      if (isClosed) throw new GitError('INVALID_ARGUMENT', 'a closed quarantine cannot commit')
      const guards: string[] = []
      try {
        await changeShallow(layout, options, () => migrateObjects(files, dir, roots[0], guards))
        return commands.length > 0 ? await base.refs.update(commands, options) : []
      } finally {
        guards.forEach(removeTemporary)
      }
    },

    async close() {
      isClosed = true
      removeTemporary(dir)
      await objects.close()
    },
  }
}
