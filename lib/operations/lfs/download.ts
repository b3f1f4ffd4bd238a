// The LFS part of `clone` and `fetch`.
import { GitError } from '../../errors.js'
import { lfsStoreOf } from '../../lfs/objects/disk-store.js'
import { lfsObjectsInHistory } from '../../lfs/objects/find-pointers.js'
import { POINTER_BYTES } from '../../lfs/objects/pointer.js'
import { limitsOf } from '../../limits.js'
import type { Ref } from '../../object/ref.js'
import { parseFilter } from '../../revwalk/filter.js'
import { refTips } from '../../revwalk/history.js'
import type { Repository } from '../../store/repository.js'
import { lfsSettingsOf } from './options.js'
import {
  lfsConfigAt,
  type LfsTransferOptions,
  remoteLfsStore,
  transferLfsObjects,
} from './transfer.js'

interface Download {
  /** Has the fetched objects, and still the old refs. */
  repo: Repository
  remote: { url: string; name?: string }
  /** The name that a clone gives the remote. */
  origin?: string
  /** The refs that are about to be stored. */
  refs: readonly Pick<Ref, 'name' | 'hash'>[]
  /** More ids. A clone stores some refs in bulk, and those are not in `refs`. */
  otherTips?: Iterable<string>
  /** Where HEAD will point. */
  head?: { target: string | null } | { hash: string }
}

export function checkFilterForLfs(options: LfsTransferOptions & { filter?: string }): void {
  if (options.filter === undefined) return
  const { kinds, blobLimit } = parseFilter(options.filter, limitsOf(options))
  if (kinds.every((kind) => kind === 'blob:limit') && blobLimit >= POINTER_BYTES) return
  throw new GitError(
    'INVALID_ARGUMENT',
    `the filter '${options.filter}' can leave out LFS pointers; use blob:limit=1k or more`,
  )
}

export async function downloadLfsObjects(
  { repo, remote, origin, refs, otherTips = [], head }: Download,
  options: LfsTransferOptions,
): Promise<void> {
  const { config } = repo
  const detached = head && 'hash' in head ? [head.hash] : []
  const want = [...detached, ...refs.map(({ hash }) => hash), ...otherTips]
  const have: string[] = []
  if (lfsSettingsOf(options).newOnly) for await (const tip of refTips(repo)) have.push(tip)
  const objects = await lfsObjectsInHistory(repo, { want, have }, options)

  async function readLfsConfig(): Promise<string> {
    const branch = refs.find(({ name }) => head && 'target' in head && name === head.target)
    const current = await repo.refs.get('HEAD')
    return lfsConfigAt(repo, [branch?.hash, current?.hash, ...want], options)
  }
  const source = remoteLfsStore(
    { url: remote.url, name: remote.name ?? origin, config, readLfsConfig },
    'download',
    options,
  )
  await transferLfsObjects(
    objects,
    { source, destination: await lfsStoreOf(repo) },
    options,
    config,
  )
}
