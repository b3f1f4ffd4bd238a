import type { IdTable } from '../../object/id-table.js'
import type { Ref } from '../../object/ref.js'
import type { PackStatistics } from '../../pack-objects/options.js'
import { packObjects } from '../../pack-objects/pack-objects.js'
import { type FetchRequest, isDeepening } from '../../protocol/fetch-request.js'
import type { SideBandMode } from '../../protocol/side-band.js'
import { deepen, type DeepenResult } from '../../revwalk/deepen.js'
import { findUnreachable } from '../../revwalk/find-unreachable.js'
import { ReadyCheck } from '../../revwalk/ready-check.js'
import { attempt } from '../../util/callbacks.js'
import { callHook } from '../session.js'
import type { UploadSession } from './options.js'
import { formatPackTotals, reportProgress } from './progress.js'
import { checkFilter, checkWants, findWantedRefs, resolveDeepenNot } from './want-policy.js'

/** Each miss costs a search of the store, and a server is free to overlook haves. */
const MOST_MISSES = 65_536

/** One request for a pack, in any version: what is wanted, what is common, and the pack itself. */
export class FetchHandler {
  readonly common = new Set<string>()
  readonly #hidden = new Set<string>()
  readonly #readiness: ReadyCheck
  #deepening?: DeepenResult
  #misses = 0

  private constructor(
    private readonly session: UploadSession,
    private readonly request: FetchRequest,
    readonly wants: readonly string[],
    readonly wantedRefs: readonly Ref[],
    private readonly patternFiles: readonly string[],
  ) {
    this.#readiness = new ReadyCheck(session.repo, wants, session.walkOptions)
  }

  /** Throws unless the client may have what it asks for. */
  static async accept(
    session: UploadSession,
    request: FetchRequest,
    shown?: IdTable,
  ): Promise<FetchHandler> {
    const patternFiles =
      request.filter === undefined ? [] : await checkFilter(session, request.filter)
    await checkWants(session, request.wants, shown)
    const refs = await findWantedRefs(session, request.wantRefs)
    return new FetchHandler(
      session,
      request,
      request.wants.concat(refs.map((ref) => ref.hash)),
      refs,
      patternFiles,
    )
  }

  /** Takes a round of haves, and gives those that are common. */
  async processHaves(haves: readonly string[]): Promise<string[]> {
    const { repo, refs, walkOptions } = this.session
    const fresh = new Set<string>()
    for (const id of haves) {
      if (this.#misses >= MOST_MISSES) break
      if (this.common.has(id) || this.#hidden.has(id)) continue
      if (await repo.objects.has(id)) fresh.add(id)
      else this.#misses++
      await this.session.yieldIfDue()
    }
    // An ACK would show that a hidden object exists, and a thin pack's deltas what it holds.
    if (refs.isRestricted && fresh.size > 0) {
      const hidden = await findUnreachable(repo, fresh, refs.tips(this.wants), walkOptions)
      for (const id of hidden) this.#hidden.add(id)
    }
    for (const id of fresh) {
      if (this.#hidden.has(id)) continue
      this.common.add(id)
      await this.#readiness.add(id)
    }
    return [...new Set(haves.filter((id) => this.common.has(id)))]
  }

  /** Whether more haves are unlikely to make the pack smaller. */
  isReady(): Promise<boolean> {
    return this.#readiness.isReady()
  }

  /** Moves the client's shallow boundary, if it asked for that. */
  async deepen(): Promise<DeepenResult | undefined> {
    const { session, request } = this
    if (!isDeepening(request)) return undefined
    const not: string[] = []
    for (const name of request.deepenNot) not.push(await resolveDeepenNot(session, name))
    return (this.#deepening = await deepen(session.repo, {
      ...session.walkOptions,
      want: this.wants,
      shallow: request.shallow,
      depth: request.depth,
      relative: request.flags.includes('deepen-relative'),
      since: request.deepenSince,
      not,
      tips: session.refs.tips(),
      showsAll: !session.refs.isRestricted,
    }))
  }

  async sendPackfile(
    mode: SideBandMode | undefined,
    serverOptions: readonly string[] = [],
  ): Promise<void> {
    const { session, wants } = this
    const { sideBand, options } = session
    const { depth, filter } = this.request
    const common = [...this.common]
    const upload = { ...session.context, wants, common, depth, filter, serverOptions }
    sideBand.open(mode)
    session.keepAlive()
    await callHook('preUpload', () => options.preUpload?.(upload))
    const statistics = await this.#sendPack()
    sideBand.close()
    await attempt("the 'postUpload' hook", () => options.postUpload?.(upload, statistics))
  }

  async #sendPack(): Promise<PackStatistics> {
    const { repo, refs, wire, sideBand, options, walkOptions } = this.session
    const { flags, shallow, filter } = this.request
    const showsProgress = sideBand.hasBands && !flags.includes('no-progress')
    const pack = packObjects(repo, {
      ...options.pack,
      ...walkOptions,
      want: this.wants,
      have: this.common,
      shallow,
      deepen: this.#deepening,
      filter,
      patternFiles: this.patternFiles,
      thin: flags.includes('thin-pack'),
      ofsDelta: flags.includes('ofs-delta'),
      includeTag: flags.includes('include-tag') && refs.list(['refs/tags/']),
      onProgress: showsProgress ? reportProgress((text) => sideBand.progress(text)) : undefined,
    })
    for await (const data of pack) if (!sideBand.data(data as Buffer)) await wire.drain()
    const statistics = pack.statistics as PackStatistics
    if (showsProgress) sideBand.progress(formatPackTotals(statistics))
    return statistics
  }
}
