// The LFS part of `push`.
import { join } from 'node:path'
import { lfsStoreOf } from '../../lfs/objects/disk-store.js'
import { lfsObjectsInHistory } from '../../lfs/objects/find-pointers.js'
import { readTextFile, statOf } from '../../store/files.js'
import type { Repository } from '../../store/repository.js'
import { endPush, endPushOnError, type PushSession } from '../push-session.js'
import { findWorkTree } from '../push/pre-push.js'
import { acceptedRefs, type RefResult } from '../ref-result.js'
import { lfsSettingsOf } from './options.js'
import {
  lfsConfigAt,
  type LfsTransferOptions,
  remoteLfsStore,
  transferLfsObjects,
} from './transfer.js'

interface Upload {
  repo: Repository
  remote: { url: string; name?: string }
  session: PushSession
  results: readonly RefResult[]
}

/**
 * Returns true if there were any objects. It has then ended the session, which a server would drop
 * during a long upload.
 */
export async function uploadLfsObjects(
  { repo, remote, session, results }: Upload,
  options: LfsTransferOptions,
): Promise<boolean> {
  const { config } = repo
  const want = acceptedRefs(results).map(({ hash }) => hash)
  const have = lfsSettingsOf(options).newOnly ? session.refs.map(({ hash }) => hash) : []
  const objects = await endPushOnError(session, () =>
    lfsObjectsInHistory(repo, { want, have }, options),
  )
  if (objects.length === 0) return false
  await endPush(session)

  async function readLfsConfig(): Promise<string> {
    const workTree = repo.path && findWorkTree(repo, repo.path)
    const path = workTree && join(workTree, '.lfsconfig')
    if (path && statOf(path)?.isFile()) return readTextFile(path)
    return lfsConfigAt(repo, [(await repo.refs.get('HEAD'))?.hash, ...want], options)
  }
  const destination = remoteLfsStore({ ...remote, config, readLfsConfig }, 'upload', options)
  await transferLfsObjects(
    objects,
    { source: await lfsStoreOf(repo), destination },
    options,
    config,
  )
  return true
}
