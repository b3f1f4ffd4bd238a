import type { Limits } from '../../limits.js'
import type { ObjectFormat } from '../../object/id.js'
import { reflogRules, type ReflogRules } from '../refs/reflog.js'
import type { RefStorage } from '../refs/storage.js'
import type { Config, Identity, Repository } from '../repository.js'
import type { FileWriter } from './file-writer.js'
import type { RefStorageFormat } from './format.js'

/** The paths and settings that all parts of one repository on disk share. */
export interface DiskContext {
  /** The folder with HEAD. */
  gitDir: string
  /** The folder with objects, branches and config. Differs from `gitDir` in a linked work tree. */
  commonDir: string
  objectFormat: ObjectFormat
  /** Whether the main work tree is absent. */
  isBare: boolean
  config: Config
  limits: Limits
  files: FileWriter
}

/** What maintenance needs of a repository on disk. */
export interface DiskStorage {
  context: DiskContext
  /** The folder to which objects are written. */
  objectDir: string
  refStorage: RefStorageFormat
  /** The refs stored in the common folder, or in a linked work tree's own. */
  refsIn: (gitDir: string) => RefStorage
}

export interface DiskRepository extends Repository {
  readonly disk: DiskStorage
}

/** The file that exists while `git gc`, a compaction or upkeep runs. */
export const gcLockPath = ({ commonDir }: DiskContext): string => `${commonDir}/gc.pid`

/** Returns the reflog rules for the refs in `gitDir`. A linked work tree is never bare. */
export function logRulesOf(disk: DiskContext, gitDir: string, identity?: Identity): ReflogRules {
  return reflogRules(disk.config, disk.isBare && gitDir === disk.commonDir, identity)
}
