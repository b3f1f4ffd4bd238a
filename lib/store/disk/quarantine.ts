import { GitError } from '../../errors.js'
import type { RefStorage } from '../refs/storage.js'
import { updateRefs } from '../refs/update.js'
import type { Quarantine, Repository } from '../repository.js'
import { markTemporary, removeLargeTemporary, removeTemporary } from '../temporary-files.js'
import { joinPaths } from './objects/alternates.js'
import { FileMaker, randomSuffix } from './file-writer.js'
import type { Layout } from './context.js'
import { migrateObjects } from './objects/install.js'
import { diskObjects } from './objects/object-store.js'
import { changeShallow } from './shallow.js'

/** New objects wait in a folder named as git names its own, so that `git gc` sweeps up after a crash. */
export function openQuarantine(
  layout: Layout,
  base: Repository,
  storage: RefStorage,
  roots: string[],
): Quarantine {
  const { files, objectFormat, limits } = layout
  const dir = `${roots[0]}/tmp_objdir-incoming-${randomSuffix()}`
  markTemporary(dir)
  files.folder(`${dir}/pack`)
  const objects = diskObjects({ ...layout, files: new FileMaker(layout.config, dir) }, [
    dir,
    ...roots,
  ])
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
      const context = { storage, objects: objects.store, objectFormat, limits }
      const store = (): Promise<void> =>
        changeShallow(layout, options, () => migrateObjects(files, dir, roots[0], guards))
      try {
        if (commands.length === 0) await store()
        return await updateRefs(context, commands, options, store)
      } finally {
        guards.forEach(removeTemporary)
      }
    },

    async close() {
      isClosed = true
      await removeLargeTemporary(dir)
      await objects.close()
    },
  }
}
