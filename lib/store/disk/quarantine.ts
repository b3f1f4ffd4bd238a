import { GitError } from '../../errors.js'
import { FileStamp, realPath, statOf } from '../files.js'
import type { RefStorage } from '../refs/storage.js'
import { updateRefs } from '../refs/update.js'
import type { ObjectStore, Quarantine, Repository } from '../repository.js'
import { markTemporary, removeTemporary, removeTemporaryAsync } from '../temporary-files.js'
import { type DiskContext, gcLockPath } from './context.js'
import { FileWriter, randomSuffix } from './file-writer.js'
import { joinPaths, withAlternates } from './objects/alternates.js'
import { migrateObjects } from './objects/install.js'
import { loosePath } from './objects/loose-objects.js'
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
  const hasCompactionRun = watchCompactions(disk, roots[0])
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
      async function store(): Promise<void> {
        if (options.copyBorrowed && commands.length > 0 && hasCompactionRun()) {
          const dirs = withAlternates([dir, ...roots], limits)()
          await options.copyBorrowed(await storedOutside(objects.store, dirs, roots[0]))
        }
        await changeShallow(disk, options, () => migrateObjects(files, dir, roots[0], keepFiles))
      }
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

/**
 * Returns a test of whether objects may have been dropped since this call, or may be soon. Git and
 * we both hold `gc.pid` while dropping objects, and change `objects/info` before.
 */
function watchCompactions(disk: DiskContext, objectDir: string): () => boolean {
  const isRunning = (): boolean => statOf(gcLockPath(disk)) !== null
  const info = new FileStamp(`${objectDir}/info`)
  const wasRunning = isRunning()
  return () => wasRunning || isRunning() || info.hasChanged
}

/** Returns a test of whether an object is in one of `dirs`, other than the repository's own. */
async function storedOutside(
  objects: ObjectStore,
  dirs: readonly string[],
  objectDir: string,
): Promise<(id: string) => boolean> {
  const own = realPath(objectDir)
  const others = dirs.filter((dir) => dir !== own)
  const packs = (await objects.packs()).filter(
    ({ reader }) => !reader.file.source.name.startsWith(`${own}/pack/`),
  )
  return (id) =>
    packs.some(({ reader }) => reader.index.findHex(id) >= 0) ||
    others.some((dir) => statOf(loosePath(dir, id)))
}
