import { GitError } from '../errors.js'
import { type LimitOptions, limitsOf } from '../limits.js'
import { fsckProblems, parseProblems } from '../object/fsck/problems.js'
import type { ObjectFormat } from '../object/id.js'
import type { Settings } from '../pack/indexer/examiner.js'
import type { Config } from '../store/repository.js'
import type { OnProgress } from '../stream/progress.js'

export interface IndexPackOptions extends LimitOptions {
  /**
   * Refuses malformed objects and broken links, as `git index-pack --strict` does. `allow` names
   * problems to let pass, such as `zeroPaddedFilemode`.
   */
  strict?: boolean | { allow: readonly string[] }
  /** Completes a thin pack with bases from the repository. The default is true. */
  fixThin?: boolean
  /** Writes a `.keep` file, with this message if it is one, so that `git gc` leaves the pack alone. */
  keep?: boolean | string
  /** Writes a `.promisor` file, with this text if it is one: the pack may name objects that it lacks. */
  promisor?: boolean | string
  /** The most worker threads to use. The default is one for each core, up to 4. */
  threads?: number
  onProgress?: OnProgress
  signal?: AbortSignal
  /** @internal Reports the pack's links. */
  links?: boolean
  /** @internal Commits whose parents may be missing, read only once the pack has arrived. */
  shallow?: Iterable<string>
  /** @internal Settles `result` at the pack's end, without waiting for the input to end. */
  stopAtEnd?: boolean
  /** @internal Whether a stored object may complete a thin pack. If not, it counts as missing. */
  mayUseBase?: (id: string) => boolean | Promise<boolean>
}

/** @internal */
export function settingsOf(format: ObjectFormat, options: IndexPackOptions): Settings {
  const { strict = false, links = false, threads = 0 } = options
  if (!Number.isInteger(threads) || threads < 0) {
    throw new GitError('INVALID_ARGUMENT', `threads must be a whole number, not ${threads}`)
  }
  const allowed = strict ? parseProblems(strict === true ? [] : strict.allow) : null
  return { format, limits: limitsOf(options), links: links || allowed !== null, allowed }
}

/** @internal What git's settings ask for. One that relaxes a check which we lack is passed over. */
export function strictnessOf(
  config: Config,
  section: 'fetch' | 'receive',
): IndexPackOptions['strict'] {
  const isOn =
    config.getBoolean(`${section}.fsckObjects`) ?? config.getBoolean('transfer.fsckObjects')
  const isAllowed = (problem: string): boolean =>
    /^(?:ignore|warn)$/i.test(config.get(`${section}.fsck.${problem}`) ?? '')
  return isOn ? { allow: Object.keys(fsckProblems).filter(isAllowed) } : false
}
