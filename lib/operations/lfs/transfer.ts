// What the operations share when they copy LFS objects.
import { readLfsConfig } from '../../content/lfs.js'
import { ContentReader } from '../../content/reader.js'
import { resolveAs } from '../../content/resolve.js'
import { discoverEndpoint } from '../../lfs/client/discover.js'
import type { LfsRemote } from '../../lfs/client/options.js'
import { openEndpoint } from '../../lfs/client/remote-store.js'
import { type CopyOptions, copyLfsObjects } from '../../lfs/objects/copy.js'
import type { Operation } from '../../lfs/objects/messages.js'
import type { LfsObject, LfsStore } from '../../store/lfs-store.js'
import type { Config, Repository } from '../../store/repository.js'
import { ignore } from '../../util/callbacks.js'
import { resolveRemote } from '../remote-config.js'
import type { RemoteOptions } from '../run-client.js'
import { type LfsOptions, lfsSettingsOf } from './options.js'

export type LfsTransferOptions = RemoteOptions &
  LfsOptions & { onWarning?: (message: string) => void }

/** A remote's LFS objects. It is found and opened at its first use, and the caller closes it. */
export function remoteLfsStore(
  remote: LfsRemote,
  operation: Operation,
  options: RemoteOptions,
): LfsStore {
  let opening: Promise<LfsStore> | undefined
  let opened: LfsStore | undefined
  async function open(): Promise<LfsStore> {
    const endpoint = await discoverEndpoint(remote, operation, options.lfsUrl)
    // As in git-lfs, `url.<base>.insteadOf` applies. The remote's own URL is rewritten already.
    if (remote.config && endpoint.namedBy !== 'remote') {
      const { url, pushUrls } = resolveRemote(remote.config, endpoint.url)
      endpoint.url = operation === 'upload' ? pushUrls[0] : url
    }
    opened = await openEndpoint(endpoint, { remoteUrl: remote.url, operation }, options)
    return opened
  }
  function store(): Promise<LfsStore> {
    opening ??= open()
    return opening
  }
  return {
    get location() {
      return opened?.location ?? ''
    },
    missing: async (objects, signal) => (await store()).missing(objects, signal),
    write: async (object, content, signal) => (await store()).write(object, content, signal),
    async *read(object, readOptions) {
      yield* (await store()).read(object, readOptions)
    },
    close: () => opened?.close?.(),
  }
}

/** Copies objects, and closes both stores. */
export async function transferLfsObjects(
  objects: readonly LfsObject[],
  stores: { source: LfsStore; destination: LfsStore },
  options: LfsTransferOptions & Pick<CopyOptions, 'explain'>,
  config?: Config,
): Promise<void> {
  const onMissing = lfsSettingsOf(options).allowMissing ? (options.onWarning ?? ignore) : undefined
  const configured = config?.getNumber('lfs.concurrentTransfers') ?? 0
  const concurrency = configured > 0 ? Math.min(configured, objects.length) : undefined
  try {
    await copyLfsObjects(objects, stores, { ...options, onMissing, concurrency })
  } finally {
    for (const store of Object.values(stores)) store.close?.()
  }
}

/** The `.lfsconfig` of the first of `ids` that is a commit, or a tag of one. */
export async function lfsConfigAt(
  repo: Repository,
  ids: Iterable<string | undefined>,
  options: RemoteOptions,
): Promise<string> {
  const reader = new ContentReader(repo, options)
  for (const id of ids) {
    if (id !== undefined && (await reader.peel(id)).type === 'commit')
      return readLfsConfig(reader, await resolveAs(reader, id, 'tree'))
  }
  return ''
}
