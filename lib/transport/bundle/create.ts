import { GitError } from '../../errors.js'
import type { LimitOptions } from '../../limits.js'
import { checkRepository, type Repository } from '../../store/repository.js'
import { checkOptions } from '../../util/check-options.js'
import { generatorStream } from '../../util/generator-stream.js'
import type { OnProgress } from '../../util/progress.js'
import { encodeText } from '../../util/text.js'
import type { ReadableOf } from '../../util/types.js'

/** The options of `createBundle`. */
export interface BundleOptions extends LimitOptions {
  /**
   * What to include, as for git: `main`, `v1..main`, `^v1`, `--not`, `--branches`, `--tags`. The
   * default is `--all`.
   */
  revisions?: readonly string[]
  /** The version of the bundle format. The default is 2, unless SHA-256 or a filter needs 3. */
  version?: 2 | 3
  /** What to leave out, written as for git's `--filter`. */
  filter?: string
  /** Called while the pack is being made. */
  onProgress?: OnProgress
  /** Destroys the stream, with an `ABORTED` error. */
  signal?: AbortSignal
}

const HEADER_CHUNK_LENGTH = 64 * 1024

/**
 * Returns the bytes of a bundle, as `git bundle create` writes it. Work begins at the first read.
 *
 * The stream fails with `NOT_FOUND` for an unknown revision, `INVALID_ARGUMENT` if the bundle would
 * be empty or needs a later version, and `UNSUPPORTED` if it would include a shallow boundary.
 *
 * @example
 * const bundle = createBundle(repo, { revisions: ['v1..main'] })
 * await pipeline(bundle, createWriteStream('update.bundle'))
 */
export function createBundle(repo: Repository, options: BundleOptions = {}): ReadableOf<Buffer> {
  checkRepository(repo)
  checkOptions(options, { revisions: 'list' })
  return generatorStream((signal) => generateBundle(repo, { ...options, signal }), {
    signal: options.signal,
  })
}

async function* generateBundle(
  repo: Repository,
  options: BundleOptions,
): AsyncGenerator<Buffer, void> {
  const { revisions = ['--all'], filter, onProgress, signal, limits } = options
  const { objectFormat } = repo
  const minVersion = objectFormat === 'sha1' && filter === undefined ? 2 : 3
  const { version = minVersion } = options
  if (![minVersion, 3].includes(version)) {
    throw new GitError(
      'INVALID_ARGUMENT',
      `cannot write this bundle in version ${version}; ${minVersion === 2 ? 'use 2 or 3' : 'SHA-256 and filters need 3'}`,
    )
  }
  const [{ chooseBundleContents }, { formatBundleHeader }, { packObjects }] = await Promise.all([
    import('./contents.js'),
    import('./header.js'),
    import('../../pack-objects/pack-objects.js'),
  ])
  const { refs, prerequisites, want } = await chooseBundleContents(repo, revisions, {
    signal,
    limits,
  })

  let text = ''
  for (const line of formatBundleHeader({ version, objectFormat, filter, prerequisites, refs })) {
    if (text.length > HEADER_CHUNK_LENGTH) {
      yield encodeText(text)
      text = ''
    }
    text += line
  }
  yield encodeText(text)
  const have = prerequisites.map(({ id }) => id)
  yield* packObjects(repo, { want, have, filter, thin: true, onProgress, signal, limits })
}
