import type { IndexPackOptions } from '../../index-pack/options.js'
import type { Command } from '../../object/ref.js'
import type { PushStatus } from '../../protocol/report-status.js'
import type { Config } from '../../store/repository.js'
import type { BatchOptions } from '../batches/options.js'
import type { LfsOptions } from '../lfs/options.js'
import type { RemoteOptions } from '../run-client.js'

/** The options of {@link mirror}. */
export interface MirrorOptions extends RemoteOptions, BatchOptions, LfsOptions {
  /**
   * What to copy: `source[:destination]`, with globs, and `^source` to leave refs out. Every update
   * is forced. The default, also if all are negative, is `refs/heads/*` and `refs/tags/*`.
   */
  refspecs?: readonly string[]
  /** Also deletes the refs that a glob refspec covers and that the source lacks. */
  prune?: boolean
  /** False neither changes nor compares the destination's HEAD. */
  head?: boolean
  /** Creates the destination if it is a path that is missing, or an empty folder. */
  create?: boolean
  /** Returns what would change, and changes nothing. */
  dryRun?: boolean
  /** Checks each object before any is pushed. The pack is then kept in a temporary file. */
  strict?: IndexPackOptions['strict']
  /** Called with each warning of the `strict` check, about LFS, and if the destination's HEAD differs. */
  onWarning?: IndexPackOptions['onWarning']
  /** @internal Where `fetch.fsckObjects` and `fetch.fsck.*` are read, without `strict`. */
  fsckConfig?: Config
  /** Options for the source alone, such as its `auth`. */
  from?: RemoteOptions
  /** Options for the destination alone. */
  to?: RemoteOptions
}

/** The result of {@link mirror} for one ref: its old and new ids, and its status. */
export type MirrorResult = Required<Command> &
  PushStatus & {
    /** The ref's name at the source, if a refspec renamed it. */
    source?: string
  }
