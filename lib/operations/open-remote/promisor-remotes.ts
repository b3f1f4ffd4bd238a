// See git's Documentation/technical/partial-clone, "Fetching Missing Objects".
import { GitError } from '../../errors.js'
import type { Prefetch } from '../../store/prefetch.js'
import type { Repository } from '../../store/repository.js'
import { ignore } from '../../util/callbacks.js'
import type { MaybePromise } from '../../util/maybe-promise.js'
import { type Remote, resolveRemote } from '../remote-config.js'
import type { RemoteOptions } from '../run-client.js'
import { Batcher } from './batcher.js'
import { closedError, RemoteConnection } from './connection.js'
import { Downloader, type Filter } from './downloader.js'
import { missingAmong, missingFor } from './missing.js'

/** Each remote has options of its own, since they may hold its credentials. */
export type OptionsFor = (remote: Remote) => MaybePromise<RemoteOptions>

interface OpenedRemote {
  connection: RemoteConnection
  downloader: Downloader
}

/** Fetches what a partial clone lacks, and stores it in promisor packs. */
export class PromisorRemotes {
  readonly #batcher = new Batcher()
  readonly #opened = new Map<string, Promise<OpenedRemote>>()
  #isClosed = false

  constructor(
    private readonly repo: Repository,
    private readonly names: readonly string[],
    private readonly optionsFor: OptionsFor,
  ) {}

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
    this.#isClosed = true
    for (const opened of this.#opened.values()) {
      await opened.then(({ connection }) => connection.close(), ignore)
    }
  }

  /** A remote's settings are not read until an object is missing. */
  #remote(name: string): Promise<OpenedRemote> {
    if (this.#isClosed) throw closedError()
    const opened = this.#opened.get(name) ?? this.#open(name)
    this.#opened.set(name, opened)
    return opened
  }

  async #open(name: string): Promise<OpenedRemote> {
    const remote = resolveRemote(this.repo.config, name)
    const options = await this.optionsFor(remote)
    const connection = new RemoteConnection(remote.url, options)
    return { connection, downloader: new Downloader(connection, this.repo, options) }
  }

  /** As in git, the next remote is tried if one fails or lacks an object. */
  async #fetch(ids: string[], filter: Filter | undefined, signal: AbortSignal): Promise<void> {
    let failure: GitError | undefined
    for (const name of this.names) {
      const want = await missingAmong(this.repo, ids, signal)
      if (want.length === 0) return
      try {
        const { downloader } = await this.#remote(name)
        if (await downloader.download({ want, filter }, signal)) return
      } catch (error) {
        if (!(error instanceof GitError) || error.code === 'ABORTED') throw error
        failure ??= error
      }
    }
    if (failure) throw failure
  }
}
