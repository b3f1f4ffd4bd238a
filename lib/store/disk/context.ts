import type { Limits } from '../../limits.js'
import type { ObjectFormat } from '../../object/id.js'
import { reflogRules, type ReflogRules } from '../refs/reflog.js'
import type { Config, Identity } from '../repository.js'
import type { FileWriter } from './file-writer.js'

/** What the parts of one repository on disk all need to know. */
export interface DiskContext {
  /** Holds HEAD. */
  gitDir: string
  /** Holds objects, branches and config. It differs from `gitDir` in a linked work tree. */
  commonDir: string
  objectFormat: ObjectFormat
  /** Whether the main work tree is absent. */
  isBare: boolean
  config: Config
  limits: Limits
  files: FileWriter
}

/** How the refs that `gitDir` holds are logged. A linked work tree is never bare. */
export function logRulesOf(disk: DiskContext, gitDir: string, identity?: Identity): ReflogRules {
  return reflogRules(disk.config, disk.isBare && gitDir === disk.commonDir, identity)
}
