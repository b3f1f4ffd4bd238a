import { GitError } from '../../errors.js'
import { limitsOf } from '../../limits.js'
import type { Repository } from '../../store/repository.js'
import { checkArgument, checkOptions, isUrl } from '../../util/check-options.js'
import type { OpenRemoteOptions } from './options.js'

/**
 * Opens a remote as a repository, without cloning it. Objects are fetched when they are read, and
 * `refs.update` is a push. Use it with the functions of `git-duplex/content`. While it is idle, it
 * does not keep the process alive; `close()` releases its connection and cache at once.
 *
 * @returns The repository. Any call on it can throw the errors listed in `RemoteOptions`, and
 * `UNSUPPORTED` for what git's protocol cannot do, such as resolving a short id.
 * @throws The errors listed in `RemoteOptions`.
 *
 * @example
 * const repo = await openRemote('https://example.com/project.git', { auth: { token } })
 * const { version } = JSON.parse(await readFile(repo, 'main', 'package.json'))
 * await commit(repo, { branch: 'main', message: 'Note', author, files: { VERSION: version } })
 */
export async function openRemote(
  url: string | URL,
  options: OpenRemoteOptions = {},
): Promise<Repository> {
  if (!isUrl(url)) checkArgument('the URL', url, 'string')
  checkOptions(options, { serverOptions: 'list', pushOptions: 'list' })
  for (const name of ['cacheBytes', 'maxAge'] as const) {
    const value = options[name] ?? 0
    if (typeof value !== 'number' || !(value >= 0))
      throw new GitError('INVALID_ARGUMENT', `'${name}' must be a number, 0 or more`)
  }
  // Imported here so that programs that open no remote do not load it.
  const { remoteRepository } = await import('./remote-repository.js')
  return remoteRepository(url, { ...options, limits: limitsOf(options) })
}
