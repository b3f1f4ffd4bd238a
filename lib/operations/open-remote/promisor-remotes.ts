// See git's Documentation/technical/partial-clone, "Fetching Missing Objects".
import { GitError } from '../../errors.js'
import type { Prefetch } from '../../store/prefetch.js'
import type { Repository } from '../../store/repository.js'
import { resolveRemote } from '../remote-config.js'
import type { RemoteOptions } from '../run-client.js'
import { Batcher } from './batcher.js'
import { RemoteConnection } from './connection.js'
import { Downloader, type Filter } from './downloader.js'
import { missingAmong, missingFor } from './missing.js'

/** Fetches what a partial clone lacks, and stores it in promisor packs. */
export class PromisorRemotes {
  readonly #batcher = new Batcher()
  readonly #remotes: { connection: RemoteConnection; downloader: Downloader }[]

  constructor(
    private readonly repo: Repository,
    names: readonly string[],
    options: RemoteOptions,
  ) {
    this.#remotes = names.map((name) => {
      const connection = new RemoteConnection(resolveRemote(repo.config, name).url, options)
      return { connection, downloader: new Downloader(connection, repo, options) }
    })
  }

  /** A commit that is present has its history, since no filter leaves out commits. */
  readonly prefetch: Prefetch = async (request, signal) => {
    const { ids, filter } = await missingFor(this.repo, request, signal)
    if (ids.length === 0) return
    let batchSize = 0
    const work = (all: string[], batchSignal: AbortSignal): Promise<void> => {
      batchSize = all.length
      return this.#fetch(all, filter, batchSignal)
    }
    await this.#batcher.add(filter ?? '', ids, work, signal)
    // A server refuses a whole batch for one id, which may have been another caller's.
    if (batchSize !== ids.length) await this.#batcher.add(ids.join(), ids, work, signal)
  }

  async close(): Promise<void> {
    await Promise.all(this.#remotes.map(({ connection }) => connection.close()))
  }

  /** As in git, the next remote is tried if one fails or lacks an object. */
  async #fetch(ids: string[], filter: Filter | undefined, signal: AbortSignal): Promise<void> {
    let failure: GitError | undefined
    for (const { downloader } of this.#remotes) {
      const want = await missingAmong(this.repo, ids, signal)
      try {
        if (want.length === 0 || (await downloader.download({ want, filter }, signal))) return
      } catch (error) {
        if (!(error instanceof GitError) || error.code === 'ABORTED') throw error
        failure ??= error
      }
    }
    if (failure) throw failure
  }
}
