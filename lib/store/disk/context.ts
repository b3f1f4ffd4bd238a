import type { Limits } from '../../limits.js'
import type { ObjectFormat } from '../../object/id.js'
import { reflogRules, type ReflogRules } from '../refs/reflog.js'
import type { Config, Identity } from '../repository.js'
import type { FileMaker } from './file-writer.js'

/** What the parts of one repository on disk all need to know. */
export interface Layout {
  /** Holds HEAD. */
  gitDir: string
  /** Holds objects, branches and config. It differs from `gitDir` in a linked work tree. */
  commonDir: string
  objectFormat: ObjectFormat
  /** Whether the main work tree is absent. */
  isBare: boolean
  config: Config
  limits: Limits
  files: FileMaker
}

/** How the refs that `gitDir` holds are logged. A linked work tree is never bare. */
export function logRulesOf(layout: Layout, gitDir: string, identity?: Identity): ReflogRules {
  return reflogRules(layout.config, layout.isBare && gitDir === layout.commonDir, identity)
}
