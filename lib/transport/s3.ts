import { openDfsRepository, openForPush } from '../dfs/open.js'
import { openS3Url } from '../dfs/s3/url.js'
import { BATCH_REF_PREFIX } from '../object/ref.js'
import type { Link } from '../protocol/link.js'
import { serveRepository } from '../server/local.js'
import { pointHeadAtPushedBranch } from '../store/repository-root.js'
import type { Repository } from '../store/repository.js'
import type { ConnectRequest } from './options.js'
import { pipePackets } from './pipe-packets.js'

/** Serves an s3:// URL in this process. The first push to a path creates the repository. */
export async function connectS3(
  link: Link,
  { url, service, version, options }: ConnectRequest,
): Promise<void> {
  const { store, path } = await openS3Url(url.href)
  const { signal, limits } = link.wire
  const isFetch = service === 'git-upload-pack'
  const { repo, isNew } = isFetch
    ? {
        repo: await openDfsRepository(store, path, { limits, signal, maxAge: Infinity }),
        isNew: false,
      }
    : await openForPush(store, path, { limits, signal })
  const isFirstPush = isNew || (!isFetch && (await hasBatchRefs(repo)))
  const hooks = isFirstPush ? { postReceive: pointHeadAtPushedBranch } : {}
  const settings = { version, signal, limits, threads: options.threads, isLocal: true }
  const { server, done } = await serveRepository(service, repo, { ...settings, ...hooks })
  await Promise.all([pipePackets(link, server, { service, version }), done])
}

/** A push in batches creates the repository before it sends a branch. Closes `repo` on a failure. */
async function hasBatchRefs(repo: Repository): Promise<boolean> {
  try {
    for await (const _ of repo.refs.list([BATCH_REF_PREFIX])) return true
    return false
  } catch (error) {
    await repo.close()
    throw error
  }
}
