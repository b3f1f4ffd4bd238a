import { GitError } from '../../errors.js'
import type { RefStorage } from '../refs/storage.js'
import { updateRefs } from '../refs/update.js'
import type { Quarantine, Repository } from '../repository.js'
import { markTemporary, removeTemporary, removeTemporaryAsync } from '../temporary-files.js'
import type { DiskContext } from './context.js'
import { FileWriter, randomSuffix } from './file-writer.js'
import { joinPaths } from './objects/alternates.js'
import { migrateObjects } from './objects/install.js'
import { diskObjects } from './objects/object-store.js'
import { changeShallow } from './shallow.js'

/**
 * Opens a quarantine. Its folder is named like git's own, so that `git gc` removes it after a
 * crash. See git-receive-pack(1), "QUARANTINE ENVIRONMENT".
 */
export function openQuarantine(
  disk: DiskContext,
  base: Repository,
  storage: RefStorage,
  roots: string[],
): Quarantine {
  const { files, objectFormat, limits } = disk
  const dir = `${roots[0]}/tmp_objdir-incoming-${randomSuffix()}`
  markTemporary(dir)
  files.makeFolder(`${dir}/pack`)
  const objects = diskObjects({ ...disk, files: new FileWriter(disk.config, dir) }, [dir, ...roots])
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
      const keepFiles: string[] = []
      const context = { storage, objects: objects.store, objectFormat, limits }
      const store = (): Promise<void> =>
        changeShallow(disk, options, () => migrateObjects(files, dir, roots[0], keepFiles))
      try {
        if (commands.length === 0) await store()
        return await updateRefs(context, commands, options, store)
      } finally {
        keepFiles.forEach(removeTemporary)
      }
    },

    async close() {
      isClosed = true
      await removeTemporaryAsync(dir)
      await objects.close()
    },
  }
}
