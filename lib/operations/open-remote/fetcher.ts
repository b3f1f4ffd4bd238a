// Decides what to fetch for a read. There are three kinds of server:
// 1. With filters and wants by id, exactly the missing objects are fetched.
// 2. Without filters, a missing commit is fetched with its trees and blobs, as by a shallow fetch.
// 3. Without wants by id, refs are fetched ever deeper, until the objects have arrived.
import { GitError } from '../../errors.js'
import { limitsOf, MiB } from '../../limits.js'
import { parseCommitSummary } from '../../object/commit.js'
import type { Ref } from '../../object/ref.js'
import { Capabilities, offersFilter } from '../../protocol/capabilities.js'
import type { Advertisement } from '../../protocol/packet.js'
import type { Prefetch } from '../../store/prefetch.js'
import type { Repository } from '../../store/repository.js'
import { Batcher } from './batcher.js'
import type { RemoteConnection } from './connection.js'
import { type Download, Downloader } from './downloader.js'
import type { FetchedPacks } from './fetched-packs.js'
import { missingAmong, missingFor } from './missing.js'
import type { OpenRemoteOptions } from './options.js'
import type { RemoteRefs } from './remote-refs.js'
import { ShallowState } from './shallow-state.js'

const DEFAULT_CACHE_BYTES = 256 * MiB
/** The depths at which the refs in use are fetched, to find an object that cannot be wanted. */
const SEARCH_DEPTHS = [1, 4, 16, 64, 256, 1024, Infinity]

type Extent = Pick<Download, 'depth' | 'filter'>

export interface FetcherContext {
  connection: RemoteConnection
  server: Advertisement
  refs: RemoteRefs
  packs: FetchedPacks
  /** `packs` as a repository. Reading it fetches nothing. */
  cache: Repository
  options: OpenRemoteOptions
}

export class Fetcher {
  readonly shallow: ShallowState
  readonly #downloader: Downloader
  readonly #batcher = new Batcher()
  /** The steps of a search whose objects are still in the cache. */
  readonly #searched = new Set<string>()
  readonly #offersFilter: boolean
  #allowsDepth = true
  /** Whether any object may be wanted. Undefined until the server has shown it. */
  #allowsIds?: boolean
  #isTrimDue = false

  constructor(private readonly context: FetcherContext) {
    const { connection, server, cache, options } = context
    const all = new Capabilities(server.capabilities)
    this.#offersFilter = offersFilter(server)
    if (server.version < 2 && !all.has('allow-reachable-sha1-in-want')) this.#allowsIds = false
    this.#downloader = new Downloader(connection, cache, options)
    this.shallow = new ShallowState(cache)
    for (const id of server.shallow) this.shallow.boundary.add(id)
  }

  readonly prefetch: Prefetch = async (request, signal) => {
    const { cache, connection } = this.context
    connection.checkOpen()
    if (request.kind === 'history') return this.#fetchHistory(request.ids, request.depth, signal)
    const { ids, filter } = await missingFor(cache, request, signal)
    const mayBeCommits = request.kind === 'objects' && !/tree|blob/.test(request.type ?? '')
    return this.#enqueue(ids, { depth: mayBeCommits ? 1 : undefined, filter }, signal)
  }

  async #fetchHistory(ids: readonly string[], depth: number, signal?: AbortSignal): Promise<void> {
    const requested = new Set<string>()
    for (let gaps = { ids, depth }; ;) {
      gaps = await this.shallow.findGaps(gaps.ids, gaps.depth, signal)
      const fresh = gaps.ids.filter((id) => !requested.has(id))
      if (fresh.length === 0) return
      for (const id of fresh) requested.add(id)
      // One more generation shows whether the last commits have parents on the remote.
      await this.#enqueue(fresh, { depth: gaps.depth + 1, filter: 'tree:0' }, signal)
    }
  }

  async #enqueue(ids: readonly string[], extent: Extent, signal?: AbortSignal): Promise<void> {
    if (ids.length === 0) return
    const work = (all: string[], batchSignal: AbortSignal): Promise<void> =>
      this.#fetchBatch(all, extent, batchSignal)
    await this.#batcher.add(JSON.stringify(extent), ids, work, signal)
  }

  async #fetchBatch(ids: string[], extent: Extent, signal: AbortSignal): Promise<void> {
    const lacking = async (): Promise<string[]> =>
      (extent.depth ?? 1) > 1
        ? (await this.shallow.findGaps(ids, 1, signal)).ids
        : missingAmong(this.context.cache, ids, signal)
    // An earlier batch may have brought some.
    const wanted = await lacking()
    if (wanted.length === 0) return
    this.#isTrimDue = true
    const download = (want: readonly string[]): Promise<boolean> =>
      this.#download({ ...extent, want }, signal)

    if (this.#allowsIds !== false && (await download(wanted))) return
    this.#allowsIds ??= await this.#probe(signal)
    if (this.#allowsIds) await downloadAccepted(wanted, download)
    else await this.#search(lacking, extent.depth ?? 1, signal)
  }

  /**
   * A server refuses a missing object and a forbidden want in the same words. This wants a tree that
   * exists, and returns whether that was accepted; or nothing, if there is no tree.
   */
  async #probe(signal: AbortSignal): Promise<boolean | undefined> {
    const { refs, cache } = this.context
    const tip = (await refs.get('HEAD', signal)) ?? (await refs.list(['refs/heads/'], signal)).at(0)
    if (!tip) return undefined
    const extent = { depth: 1, filter: 'tree:0' } as const
    if (!(await cache.objects.has(tip.hash)))
      await this.#download({ ...extent, want: [tip.hash] }, signal)
    const commit = await cache.objects.read(tip.hash)
    if (commit?.type !== 'commit') return undefined
    const { tree } = parseCommitSummary(commit.data, cache.objectFormat)
    const isAccepted = await this.#download({ ...extent, want: [tree] }, signal)
    // Commits that were fetched with a filter must not be named in the fetches without one.
    if (!isAccepted && this.#isFiltering) this.shallow.reset()
    return isAccepted
  }

  /** Fetches refs until nothing is lacking. A ref that moves meanwhile is refused, and listed again. */
  async #search(
    lacking: () => Promise<string[]>,
    depth: number,
    signal: AbortSignal,
  ): Promise<void> {
    const { refs, options } = this.context
    for (let tries = 0; tries <= limitsOf(options).retries; tries++) {
      if (await this.#searchRefs(await refs.list([''], signal), lacking, depth, signal)) return
      await refs.expire()
    }
    throw new GitError(
      'REMOTE_ERROR',
      'the remote keeps refusing the refs that it lists; try again',
    )
  }

  /** Returns false if the server has refused a ref. */
  async #searchRefs(
    all: Ref[],
    lacking: () => Promise<string[]>,
    depth: number,
    signal: AbortSignal,
  ): Promise<boolean> {
    const wanted = new Set(await lacking())
    const named = all.filter(({ hash, commit }) => wanted.has(hash) || wanted.has(commit ?? ''))
    const { used } = this.context.refs
    for (const { name } of named) used.add(name)
    const inUse = all.filter(({ name }) => (used.size > 0 ? used.has(name) : name === 'HEAD'))
    const steps = [
      { refs: named, depth },
      ...SEARCH_DEPTHS.filter((step) => step >= depth).map((step) => ({
        refs: inUse,
        depth: step,
      })),
      { refs: all, depth: Infinity },
    ]
    for (const step of this.#allowsDepth ? steps : steps.slice(-2)) {
      const want = [...new Set(step.refs.map(({ hash }) => hash))]
      const key = `${this.#allowsDepth ? step.depth : Infinity} ${want.join()}`
      if (want.length === 0 || this.#searched.has(key)) continue
      if (!(await this.#download({ want, depth: step.depth }, signal))) return false
      this.#searched.add(this.#allowsDepth ? key : `Infinity ${want.join()}`)
      if (step !== steps.at(-1) && (await lacking()).length === 0) return true
    }
    // The last step may have been skipped, if the refs in use are all the refs.
    this.shallow.markComplete()
    return true
  }

  get #isFiltering(): boolean {
    const isOffered = this.#offersFilter && this.#allowsIds !== false
    return isOffered && this.#downloader.usableFilter('tree:0') !== undefined
  }

  /** Returns false if the server has refused a want. */
  async #download({ want, depth, filter }: Download, signal: AbortSignal): Promise<boolean> {
    const { packs } = this.context
    await this.#trim()
    const request: Download = { want, depth: this.#allowsDepth ? depth : undefined }
    if (this.#isFiltering) request.filter = filter
    else if (depth) Object.assign(request, this.shallow.negotiation)
    const before = packs.latest
    try {
      const update = await this.#downloader.download(request, signal)
      const isNew = (id: string): boolean =>
        packs.latest !== before && (packs.latest?.findHex(id) ?? -1) >= 0
      if (update && depth) await this.shallow.record(request, update, isNew)
      return update !== null
    } catch (error) {
      if (!request.depth || !isDepthRefusal(error)) throw error
      // A bundle or a dumb server. A bundle is sent whole each time, so wants by id save nothing.
      this.#allowsDepth = false
      this.#allowsIds = false
      return false
    }
  }

  /** Once in a batch, so that all that the batch fetches can be read afterwards. */
  async #trim(): Promise<void> {
    const { packs, options } = this.context
    if (!this.#isTrimDue) return
    this.#isTrimDue = false
    if (!(await packs.trim(options.cacheBytes ?? DEFAULT_CACHE_BYTES))) return
    this.shallow.reset()
    this.#searched.clear()
  }
}

function isDepthRefusal(error: unknown): boolean {
  return error instanceof GitError && error.code === 'UNSUPPORTED' && /shallow/.test(error.message)
}

/** After a server has refused `ids` together, calls `download` with each part that it accepts. */
async function downloadAccepted(
  ids: readonly string[],
  download: (part: readonly string[]) => Promise<unknown>,
): Promise<void> {
  if (ids.length < 2) return
  const middle = ids.length >> 1
  for (const half of [ids.slice(0, middle), ids.slice(middle)]) {
    if (!(await download(half))) await downloadAccepted(half, download)
  }
}
