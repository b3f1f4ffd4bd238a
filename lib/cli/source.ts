// The repository that `cat`, `export` and `archive` read.
import type { Command } from 'commander'
import type { OpenRemoteOptions } from '../operations/open-remote/options.js'
import { resolveRemote } from '../operations/remote-config.js'
import { findGitDir } from '../store/disk/find-git-dir.js'
import type { Repository } from '../store/repository.js'
import { parseUrl } from '../transport/url.js'
import { repeated } from './arguments.js'
import type { CommandContext } from './context.js'
import { endpointOptions } from './lfs-flags.js'
import { warn } from './output.js'
import { progressMeter } from './progress-meter.js'
import { remoteOptions } from './remote-options.js'

export interface SourceFlags {
  uploadPack?: string
  serverOption?: string[]
  lfs?: boolean
  quiet?: boolean
  progress?: boolean
}

export const SOURCE_HELP = "a URL, a path or a remote's name"

export function addSourceFlags(command: Command): Command {
  return command
    .option('--upload-pack <program>', 'the program to run on the other end')
    .option('--server-option <option>', 'send an option to the server', repeated)
    .option('--lfs', 'give the content of Git LFS objects in place of their pointers')
    .option('--no-lfs', 'give the pointers, with no warning')
    .option('-q, --quiet', 'say nothing but errors')
    .option('--progress', 'show progress even without a terminal')
    .option('--no-progress', 'show no progress')
}

/** Opens a repository on disk or in S3 directly, and any other through its transport. */
export async function openSource(
  context: CommandContext,
  given: string,
  flags: SourceFlags,
): Promise<Repository> {
  const remote = resolveRemote(context.config, given)
  const options = await remoteOptions(context, remote.url, remote)
  const { signal, limits } = options
  const uploadPack = flags.uploadPack ?? remote.setting('uploadpack').at(0)
  const { scheme, path } = parseUrl(remote.url)

  const gitDir = scheme === 'file' && !uploadPack && findGitDir(path)
  if (gitDir) {
    const { openRepository } = await import('../store/disk/open.js')
    const repo = await openRepository(gitDir, { config: context.overrides, limits })
    return fetchingMissing(context, repo, flags)
  }
  if (scheme === 's3') {
    const { openS3Url } = await import('../dfs/s3/url.js')
    const { openDfsRepository } = await import('../dfs/open.js')
    const { store, path: key } = await openS3Url(remote.url)
    return context.closeAtEnd(
      await openDfsRepository(store, key, { limits, signal, maxAge: Infinity }),
    )
  }
  const { openRemote } = await import('../operations/open-remote/open-remote.js')
  const repo = await openRemote(remote.url, {
    ...options,
    ...downloadOptions(context, flags),
    ...(flags.lfs && endpointOptions(context, remote)),
    uploadPack,
    maxAge: Infinity,
  })
  return context.closeAtEnd(repo)
}

/** Lets a partial clone fetch what it lacks, with git's settings for each remote's URL. */
export async function fetchingMissing(
  context: CommandContext,
  repo: Repository,
  flags: SourceFlags,
): Promise<Repository> {
  const { withLazyFetch } = await import('../operations/partial-clone.js')
  return context.closeAtEnd(
    withLazyFetch(repo, async (remote) => ({
      ...(await remoteOptions(context, remote.url, remote)),
      ...downloadOptions(context, flags),
    })),
  )
}

function downloadOptions({ config }: CommandContext, flags: SourceFlags): OpenRemoteOptions {
  return {
    serverOptions: flags.serverOption,
    fsckConfig: config,
    onWarning: warn,
    onProgress: flags.quiet ? undefined : progressMeter(flags.progress ?? false),
    quiet: !flags.progress,
  }
}
