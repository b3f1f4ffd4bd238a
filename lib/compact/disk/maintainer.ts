import { join, resolve } from 'node:path'
import type { DiskRepository } from '../../store/disk/context.js'
import { realPath } from '../../store/files.js'
import type { Maintainer } from '../../store/maintenance.js'
import { findDueWork } from './due-work.js'
import { gcLockHolder, tryWithGcLock, withGcLock } from './gc-lock.js'
import { listPackFiles } from './object-files.js'

/** Returns undefined if the environment names another object folder, which other refs may need. */
export function diskMaintainer(repo: DiskRepository): Maintainer | undefined {
  const { context, objectDir } = repo.disk
  if (objectDir !== resolve(join(context.commonDir, 'objects'))) return undefined

  function isUpkeepDue(): boolean {
    const { packs, hasManyLooseObjects, hasManyLooseRefs } = findDueWork(repo.disk)
    return (packs.length > 0 || hasManyLooseObjects || hasManyLooseRefs) && !gcLockHolder(context)
  }

  return {
    key: realPath(objectDir),
    isUpkeepDue,
    async compact(options) {
      const { compactOnDisk } = await import('./compact.js')
      return withGcLock(context, options.signal, () => compactOnDisk(repo, options))
    },
    async runUpkeep(options) {
      const { upkeepOnDisk } = await import('./compact.js')
      const work = (): ReturnType<typeof upkeepOnDisk> => upkeepOnDisk(repo, options)
      const result = isUpkeepDue() ? await tryWithGcLock(context, 'upkeep', work) : null
      return result ?? { packs: listPackFiles(objectDir).length, dropped: 0, deleted: 0 }
    },
  }
}
