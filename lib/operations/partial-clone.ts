// Lazy fetching for repositories on disk. The store cannot do it, since it is below the transports.
// See git-config(1), "remote.<name>.promisor", and git(1), "GIT_NO_LAZY_FETCH".
import { parseBoolean } from '../store/config/config.js'
import { type OpenOptions, openRepository as openOnDisk } from '../store/disk/open.js'
import type { Config, Repository } from '../store/repository.js'
import { ignore } from '../util/callbacks.js'
import { checkOptions } from '../util/check-options.js'
import type { OptionsFor, PromisorRemotes } from './open-remote/promisor-remotes.js'
import type { RemoteOptions } from './run-client.js'

/** Options of {@link openRepository}. */
export interface OpenRepositoryOptions extends OpenOptions {
  /**
   * In a partial clone, the functions of `git-duplex/content` fetch missing objects from the
   * promisor remote. These are the options of those fetches, such as `auth`. False turns them off,
   * as GIT_NO_LAZY_FETCH=1 does.
   */
  lazyFetch?: boolean | RemoteOptions
}

/**
 * Opens a bare repository, a work tree or its `.git`. The returned repository sees the changes that
 * git makes while it is open. Close it to release its files. Throws `NOT_FOUND` if `dir` is not a
 * repository, `UNSUPPORTED` for an unknown format version or extension, `INVALID_CONFIG` or
 * `CORRUPT_REPOSITORY` for malformed files, and `IO_ERROR` if they cannot be read.
 *
 * @example
 * const repo = await openRepository('project.git')
 * console.log(await repo.refs.get('HEAD'))
 * await repo.close()
 */
export async function openRepository(
  dir: string,
  options: OpenRepositoryOptions = {},
): Promise<Repository> {
  checkOptions(options, { lazyFetch: ['boolean', 'object'] })
  const { lazyFetch = true, limits } = options
  const repo = await openOnDisk(dir, options)
  if (!lazyFetch) return repo
  return withLazyFetch(repo, () => ({ limits, ...(lazyFetch !== true && lazyFetch) }))
}

/** @internal Returns `repo` itself unless it is a partial clone. Its quarantines fetch nothing. */
export function withLazyFetch(repo: Repository, optionsFor: OptionsFor): Repository {
  const names = promisorNames(repo.config)
  if (names.length === 0) return repo
  if (parseBoolean('GIT_NO_LAZY_FETCH', process.env.GIT_NO_LAZY_FETCH ?? '')) return repo
  let remotes: Promise<PromisorRemotes> | undefined
  return {
    ...repo,
    async prefetch(request, signal) {
      remotes ??= import('./open-remote/promisor-remotes.js').then(
        ({ PromisorRemotes }) => new PromisorRemotes(repo, names, optionsFor),
      )
      await (await remotes).prefetch(request, signal)
    },
    async close() {
      await remotes?.then((opened) => opened.close(), ignore)
      await repo.close()
    },
  }
}

/** The promisor remotes in the order that git tries them, with `extensions.partialClone` last. */
function promisorNames(config: Config): string[] {
  const names = config.entries().flatMap(({ key }) => {
    const match = /^remote\.(.+)\.(promisor|partialclonefilter)$/s.exec(key)
    return match && (match[2] !== 'promisor' || config.getBoolean(key)) ? match[1] : []
  })
  const last = config.get('extensions.partialClone')
  return [...new Set(names.filter((name) => name !== last)), ...(last ? [last] : [])]
}
