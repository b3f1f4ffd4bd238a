import { GitError } from '../errors.js'
import { type LimitOptions, limitsOf } from '../limits.js'
import { createPackCheck } from '../object/fsck/pack-check.js'
import { defaultPolicy, type FsckPolicy, setSeverity } from '../object/fsck/policy.js'
import type { ObjectFormat, ObjectType } from '../object/id.js'
import type { IndexerSettings } from '../pack/indexer/object-checker.js'
import type { OnProgress } from '../util/progress.js'

/** The option of every function that indexes a pack. */
export interface ThreadOptions {
  /**
   * The most worker threads that index a pack; 0 uses none. The default follows `pack.threads`, or
   * else is one for each core, up to 4.
   */
  threads?: number
}

/** An object of a received pack, as a `strict` function receives it. */
export interface ReceivedObject {
  /** The object's id. */
  hash: string
  /** The object's type, even if it was sent as a delta. */
  type: ObjectType
  /** The length of its content in bytes. */
  size: number
  /** Its content. Null for a blob of more than 8 MiB. */
  data: Buffer | null
}

/**
 * Checks one object, and may be async. It refuses the whole pack by throwing, or by returning false,
 * which is an error with the code `REJECTED`.
 */
export type CheckObject = (object: ReceivedObject) => unknown

/** Options for `indexPack`. */
export interface IndexPackOptions extends LimitOptions, ThreadOptions {
  /**
   * Refuses malformed objects and broken links, as `git index-pack --strict` does. `allow` names
   * problems to let pass, such as `zeroPaddedFilemode`. A function, alone or as `check`, is also
   * called with each object, one at a time, once git's checks have passed.
   */
  strict?:
    | boolean
    | CheckObject
    | {
        /** The fsck message ids to ignore. */
        allow?: readonly string[]
        /** Your own check of each object. */
        check?: CheckObject
      }
  /** Completes a thin pack with bases from the repository. The default is true. */
  fixThin?: boolean
  /** Writes a `.keep` file, so that `git gc` does not repack the pack. A string is its content. */
  keep?: boolean | string
  /**
   * Writes a `.promisor` file, so the pack may link to missing objects. A string is its content.
   */
  promisor?: boolean | string
  /** Called with the progress of the phases `receiving` and `resolving`. */
  onProgress?: OnProgress
  /** Called with each problem that `strict` finds and only warns of, once the pack has been read. */
  onWarning?: (message: string) => void
  /** Aborts the work and removes the temporary file. The error has the code `ABORTED`. */
  signal?: AbortSignal
  /** @internal The policy for `strict`, in place of the default severities. */
  fsckPolicy?: FsckPolicy
  /** @internal Reports the pack's links. */
  links?: boolean
  /** @internal Commits whose parents may be missing, read only once the pack has arrived. */
  shallow?: Iterable<string>
  /**
   * @internal Whether the pack may link to packs that are not stored yet. It is called once the pack
   * has arrived. If so, the caller must store them all and then call the result's `finishChecks`.
   */
  isPartOfSet?: () => boolean
  /** @internal Settles `result` at the pack's end, without waiting for the input to end. */
  stopAtEnd?: boolean
  /** @internal Whether a stored object may complete a thin pack. If not, it counts as missing. */
  mayUseBase?: (id: string) => boolean | Promise<boolean>
}

/** The most warnings about one pack that are shown. The rest are only counted. */
const MAX_WARNINGS = 1000

/** @internal The result collects one pack's warnings, so do not reuse it for another. */
export function indexerSettings(format: ObjectFormat, options: IndexPackOptions): IndexerSettings {
  const { strict = false, links = false, threads = 0 } = options
  if (!Number.isInteger(threads) || threads < 0) {
    throw new GitError('INVALID_ARGUMENT', `threads must be a whole number, not ${threads}`)
  }
  const policy = strict ? (options.fsckPolicy ?? policyOfOption(strict)) : null
  const check = policy && createPackCheck(policy, format, MAX_WARNINGS)
  return { format, limits: limitsOf(options), links: links || check !== null, check }
}

function policyOfOption(strict: IndexPackOptions['strict']): FsckPolicy {
  const policy = defaultPolicy('option')
  const { allow = [] } = typeof strict === 'object' ? strict : {}
  for (const id of allow) setSeverity(policy, id, 'ignore')
  return policy
}

/** @internal The caller's function in the `strict` option, if it has one. */
export function userCheckOf({ strict }: Pick<IndexPackOptions, 'strict'>): CheckObject | undefined {
  if (!strict || strict === true) return undefined
  return typeof strict === 'function' ? strict : strict.check
}
