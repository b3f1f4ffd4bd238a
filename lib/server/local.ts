// Servers in this process, for local paths and s3:// URLs. Transports import no other server file.
import { GitError } from '../errors.js'
import type { Service } from '../protocol/packet.js'
import { checkSafeDirectory, findGitDir } from '../store/disk/find-git-dir.js'
import { type OpenOptions, openRepository } from '../store/disk/open.js'
import type { Repository } from '../store/repository.js'
import type { ServerStream } from './options.js'
import type { ReceivePackOptions } from './receive-pack/options.js'

/** Opens the repository at `dir`, searching as git's programs do, and starts a service on it. */
export async function serveDirectory(
  service: Service,
  dir: string,
  options: ReceivePackOptions & OpenOptions,
): Promise<{ server: ServerStream; done: ServerStream['done'] }> {
  const gitDir = findGitDir(dir)
  if (!gitDir)
    throw new GitError(
      'NOT_FOUND',
      `'${dir}' does not appear to be a git repository; check the path, or the remote's name`,
    )
  // Only a push runs the repository's hooks, so only a push checks its owner.
  if (service === 'git-receive-pack') checkSafeDirectory(gitDir, options.config)
  // As in git, a client's `-c` settings must not change the policy of the remote repository.
  const repo = await openRepository(gitDir, { ...options, inheritsConfig: !options.isLocal })
  return serveRepository(service, repo, options)
}

/** Starts a service on an open repository, which it closes before `done` resolves. */
export async function serveRepository(
  service: Service,
  repo: Repository,
  options: ReceivePackOptions,
): Promise<{ server: ServerStream; done: ServerStream['done'] }> {
  const start =
    service === 'git-upload-pack'
      ? (await import('./upload-pack/upload-pack.js')).uploadPack
      : (await import('./receive-pack/receive-pack.js')).receivePack
  const server = start(repo, options)
  return { server, done: server.done.finally(() => repo.close()) }
}
