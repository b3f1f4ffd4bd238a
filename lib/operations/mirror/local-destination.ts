// Destinations that this process can open as repositories: paths and s3:// URLs.
import { fetchPack } from '../../client/fetch-pack.js'
import { GitError } from '../../errors.js'
import type { Ref } from '../../object/ref.js'
import { findGitDir } from '../../store/disk/find-git-dir.js'
import { initRepository } from '../../store/disk/init.js'
import { openRepository } from '../../store/disk/open.js'
import type { Repository } from '../../store/repository.js'
import { localPath, parseUrl } from '../../transport/url.js'
import { createCloneDirectory } from '../clone/directory.js'
import { clientOptions, collect, runClient } from '../run-client.js'
import { type MirrorJob, sourcePrefixes } from './fetch-source.js'
import { compareRefs, type RefDifferences } from './ref-map.js'
import { atSide, type Side } from './sides.js'

/** False for a destination that is reached only through a server or a program. */
export function isLocalDestination({ url, options }: Side): boolean {
  const { scheme } = parseUrl(url)
  return scheme === 's3' || (scheme === 'file' && !options.receivePack)
}

/** Opens a local destination. Returns undefined if there is no repository at its path. */
export async function openDestination({ url, options }: Side): Promise<Repository | undefined> {
  const remote = parseUrl(url)
  const { signal, limits } = options
  if (remote.scheme === 's3') {
    const { openS3Url } = await import('../../dfs/s3/url.js')
    const { openForPush } = await import('../../dfs/open.js')
    const { store, path } = await openS3Url(remote.href)
    return (await openForPush(store, path, { signal, limits })).repo
  }
  const gitDir = findGitDir(localPath(remote))
  return gitDir ? openRepository(gitDir, { limits, inheritsConfig: false }) : undefined
}

/**
 * Creates the destination if it is missing, except in a dry run. Returns what it lacks, or
 * undefined if it was there.
 */
export async function createDestination(job: MirrorJob): Promise<RefDifferences | undefined> {
  const { source, destination, refspecs, options } = job
  const dir = await atSide('destination', () => missingPath(destination))
  if (dir === undefined) return undefined

  // The source decides the object format. If it cannot be listed, nothing is created.
  const { differences, objectFormat } = await atSide('source', async () => {
    const prefixes = sourcePrefixes(refspecs)
    const client = fetchPack({ ...clientOptions(source.options), prefixes })
    const refs = collect<Ref>(client.refs)
    await runClient(client, source.url, source.options)
    const { server } = client
    const { objectFormat } = server
    return { differences: compareRefs(refspecs, { refs: await refs, server }, []), objectFormat }
  })
  if (options.dryRun) return differences

  await atSide('destination', async () => {
    const folder = createCloneDirectory(dir)
    try {
      await (await initRepository(dir, { objectFormat })).close()
      folder.keep()
    } finally {
      folder.discard()
    }
  })
  return differences
}

function missingPath({ url }: Side): string | undefined {
  const remote = parseUrl(url)
  // The first push to an s3:// URL creates the repository.
  if (remote.scheme === 's3') return undefined
  if (remote.scheme !== 'file') {
    throw new GitError(
      'INVALID_ARGUMENT',
      "'create' is for a destination that is a path; create a remote one on its host",
    )
  }
  const dir = localPath(remote)
  return findGitDir(dir) ? undefined : dir
}
