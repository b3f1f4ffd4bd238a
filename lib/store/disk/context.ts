import type { Limits } from '../../limits.js'
import type { ObjectFormat } from '../../object/id.js'
import { reflogRules, type ReflogRules } from '../refs/reflog.js'
import type { Config, Identity } from '../repository.js'
import type { FileWriter } from './file-writer.js'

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

/** Returns the reflog rules for the refs in `gitDir`. A linked work tree is never bare. */
export function logRulesOf(disk: DiskContext, gitDir: string, identity?: Identity): ReflogRules {
  return reflogRules(disk.config, disk.isBare && gitDir === disk.commonDir, identity)
}
