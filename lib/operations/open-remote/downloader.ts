// Fetches objects by id. See git-rev-list(1), "--filter", and gitprotocol-v2(5), "fetch".
import type { FetchPlan } from '../../client/fetch-options.js'
import { fetchPack } from '../../client/fetch-pack.js'
import { GitError } from '../../errors.js'
import { fsckOptions } from '../../index-pack/fsck-settings.js'
import { indexPack } from '../../index-pack/index-pack.js'
import type { ShallowUpdate } from '../../protocol/shallow-update.js'
import type { Repository } from '../../store/repository.js'
import { ignore } from '../../util/callbacks.js'
import { clientOptions } from '../run-client.js'
import type { RemoteConnection } from './connection.js'
import type { OpenRemoteOptions } from './options.js'

/**
 * `tree:0` leaves out the trees and blobs that are not wanted by id, and `blob:none` the blobs. Other
 * filters are not used, since hosts allow few.
 */
export type Filter = 'tree:0' | 'blob:none'

export interface Download extends Omit<FetchPlan, 'want' | 'filter'> {
  want: readonly string[]
  filter?: Filter
}

/** How git, JGit and `fetchPack` refuse a want. A missing object gets the same words. */
const REFUSED_WANT = /not our ref|want \w+ not valid|unadvertised object/

/** Pipes `fetchPack` into `indexPack`, which computes the id of every object that arrives. */
export class Downloader {
  readonly #refusedFilters = new Set<Filter>()

  constructor(
    private readonly connection: RemoteConnection,
    private readonly repo: Repository,
    private readonly options: OpenRemoteOptions,
  ) {}

  /** The nearest filter that the server has not refused. */
  usableFilter(wanted: Filter | undefined): Filter | undefined {
    if (!wanted || !this.#refusedFilters.has(wanted)) return wanted
    return wanted === 'tree:0' ? this.usableFilter('blob:none') : undefined
  }

  /** Stores one pack. Returns null if the server refuses one of the wants. */
  async download(request: Download, signal: AbortSignal): Promise<ShallowUpdate | null> {
    const filter = this.usableFilter(request.filter)
    try {
      return await this.#fetch({ ...request, filter }, signal)
    } catch (error) {
      if (!(error instanceof GitError && /^(REMOTE_ERROR|UNSUPPORTED|REJECTED)$/.test(error.code)))
        throw error
      if (REFUSED_WANT.test(error.message)) return null
      if (!filter || !error.message.includes('filter')) throw error
      this.#refusedFilters.add(filter)
      return this.download(request, signal)
    }
  }

  #fetch(request: Download, signal: AbortSignal): Promise<ShallowUpdate> {
    const { limits, threads, onProgress, serverOptions, fsckConfig, onWarning } = this.options
    return this.connection.use({ depth: request.depth, signal }, async (run) => {
      const format = this.repo.objectFormat
      const fsck = fsckConfig && (await fsckOptions(fsckConfig, 'fetch', { format, onWarning }))
      const client = fetchPack({
        ...clientOptions(this.options),
        ...request,
        objectFormat: format,
        serverOptions,
        skipsLsRefs: true,
      })
      const indexer = indexPack(this.repo, {
        limits,
        threads,
        onProgress,
        signal,
        ...fsck,
        promisor: true,
      })
      indexer.result.catch((error: unknown) => client.destroy(error as Error))
      client.pack.pipe(indexer)
      try {
        await run(client)
        await indexer.result
        return { shallow: client.shallow, unshallow: client.unshallow }
      } finally {
        await indexer.destroy().result.catch(ignore)
      }
    })
  }
}
