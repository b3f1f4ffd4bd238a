// Finds the upkeep that is due. This runs after each push, so it only lists a few folders.
import { parseBoolean } from '../../store/config/config.js'
import type { DiskStorage } from '../../store/disk/context.js'
import { listFolder, realPath, statOf } from '../../store/files.js'
import { isPerWorkTree } from '../../store/refs/storage.js'
import type { Config } from '../../store/repository.js'
import { isUpkeepEnabled, packsToMerge } from '../policy.js'
import { listPackFiles, type PackFile } from './object-files.js'

/** Git's default for `gc.auto`. */
const MAX_LOOSE_OBJECTS = 6700
const MAX_LOOSE_REFS = 32
/** Packing rewrites `packed-refs`, so one more loose ref is allowed for each so many bytes of it. */
const PACKED_BYTES_PER_LOOSE_REF = 64 * 1024

interface DueWork {
  /** The packs to merge. */
  packs: PackFile[]
  hasManyLooseObjects: boolean
  hasManyLooseRefs: boolean
}

export function findDueWork(disk: DiskStorage): DueWork {
  const { config } = disk.context
  const isEnabled = isUpkeepEnabled(config)
  const mayRepack = isEnabled && !hasPreciousObjects(config)
  const dir = realPath(disk.objectDir)
  // A merge would lose a bitmap, or the ages in a cruft pack.
  const isSmall = ({ keep, bitmap, mtimes }: PackFile): boolean => !(keep || bitmap || mtimes)
  // As in git, one of the 256 folders is a sample of them all.
  const sample = listFolder(`${dir}/17`).filter((name) => /^[0-9a-f]{38,}$/.test(name))
  const maxLoose = config.getNumber('gc.auto') ?? MAX_LOOSE_OBJECTS
  return {
    packs: mayRepack ? packsToMerge(listPackFiles(dir).filter(isSmall), config) : [],
    hasManyLooseObjects: mayRepack && sample.length > Math.ceil(maxLoose / 256),
    hasManyLooseRefs: isEnabled && mayPackRefs(disk) && hasManyLooseRefs(disk),
  }
}

/** Any file may turn this on, and none may turn it off again. */
export function hasPreciousObjects(config: Config): boolean {
  return config
    .entries()
    .some(({ key, value }) => key === 'extensions.preciousobjects' && parseBoolean(key, value))
}

export function mayPackRefs({ context: { config, isBare } }: DiskStorage): boolean {
  if (config.get('gc.packRefs') === 'notbare') return !isBare
  return config.getBoolean('gc.packRefs') ?? true
}

function hasManyLooseRefs({ context, refStorage }: DiskStorage): boolean {
  if (refStorage !== 'files') return false
  const { commonDir } = context
  const packedBytes = statOf(`${commonDir}/packed-refs`)?.size ?? 0
  let allowed = MAX_LOOSE_REFS + packedBytes / PACKED_BYTES_PER_LOOSE_REF
  const folders = ['refs']
  for (const folder of folders) {
    for (const name of listFolder(`${commonDir}/${folder}`).map((entry) => `${folder}/${entry}`)) {
      // A remote's HEAD is symbolic, and so cannot be packed.
      if (isPerWorkTree(name) || /(?:\/HEAD|\.lock)$/.test(name)) continue
      if (statOf(`${commonDir}/${name}`)?.isDirectory()) folders.push(name)
      else allowed--
      if (allowed < 0) return true
    }
  }
  return false
}
