import type { IdTable } from '../../object/id-table.js'
import type { Ref } from '../../object/ref.js'
import type { PackObjectsOptions } from '../../pack-objects/options.js'
import { type FetchRequest, isDeepening } from '../../protocol/fetch-request.js'
import type { SideBandMode } from '../../protocol/side-band.js'
import { deepen, type DeepenResult } from '../../revwalk/deepen.js'
import { findUnreachable } from '../../revwalk/find-unreachable.js'
import { ReadyCheck } from '../../revwalk/ready-check.js'
import { attempt } from '../../util/callbacks.js'
import { callHook } from '../session.js'
import { sendCachedPack, sendNewPack, type SentPack } from './cache/send-cached.js'
import type { PackRequest } from './make-pack.js'
import type { UploadSession } from './options.js'
import { formatPackTotals, reportProgress } from './progress.js'
import { checkFilter, checkWants, findWantedRefs, resolveDeepenNot } from './want-policy.js'

/** Haves are ignored after this many misses. Each costs a lookup, and the protocol allows it. */
const MAX_MISSES = 65_536

/** The parts of a fetch common to all protocol versions: wants, haves, deepening and the pack. */
export class FetchHandler {
  readonly common = new Set<string>()
  readonly #hiddenHaves = new Set<string>()
  readonly #readyCheck: ReadyCheck
  #deepening?: DeepenResult
  #misses = 0

  private constructor(
    private readonly session: UploadSession,
    private readonly request: FetchRequest,
    readonly wants: readonly string[],
    readonly wantedRefs: readonly Ref[],
    private readonly patternFiles: readonly string[],
  ) {
    this.#readyCheck = new ReadyCheck(session.repo, wants, session.walkOptions)
  }

  /** Throws `REJECTED` unless the wants and the filter are allowed. */
  static async accept(
    session: UploadSession,
    request: FetchRequest,
    advertised?: IdTable,
  ): Promise<FetchHandler> {
    const patternFiles =
      request.filter === undefined ? [] : await checkFilter(session, request.filter)
    await checkWants(session, request.wants, advertised)
    const refs = await findWantedRefs(session, request.wantRefs)
    const wants = request.wants.concat(refs.map((ref) => ref.hash))
    return new FetchHandler(session, request, wants, refs, patternFiles)
  }

  /** Processes one round of haves, and returns those that are common. */
  async processHaves(haves: readonly string[]): Promise<string[]> {
    const { repo, refs, walkOptions } = this.session
    const found = new Set<string>()
    for (const id of haves) {
      if (this.#misses >= MAX_MISSES) break
      if (this.common.has(id) || this.#hiddenHaves.has(id)) continue
      if (await repo.objects.has(id)) found.add(id)
      else this.#misses++
      await this.session.yieldIfDue()
    }
    // An ACK would reveal that a hidden object exists, and a delta against it would leak content.
    if (refs.isRestricted && found.size > 0) {
      const hidden = await findUnreachable(repo, found, refs.tips(this.wants), walkOptions)
      for (const id of hidden) this.#hiddenHaves.add(id)
    }
    for (const id of found) {
      if (this.#hiddenHaves.has(id)) continue
      this.common.add(id)
      await this.#readyCheck.add(id)
    }
    return [...new Set(haves.filter((id) => this.common.has(id)))]
  }

  /** Whether more haves are unlikely to make the pack smaller. */
  isReady(): Promise<boolean> {
    return this.#readyCheck.isReady()
  }

  /** Computes the client's new shallow boundary, if the request changes it. */
  async deepen(): Promise<DeepenResult | undefined> {
    const { session, request } = this
    if (!isDeepening(request)) return undefined
    const not: string[] = []
    for (const name of request.deepenNot) not.push(await resolveDeepenNot(session, name))
    this.#deepening = await deepen(session.repo, {
      ...session.walkOptions,
      want: this.wants,
      shallow: request.shallow,
      depth: request.depth,
      relative: request.flags.includes('deepen-relative'),
      since: request.deepenSince,
      not,
      tips: session.refs.tips(),
      isUnrestricted: !session.refs.isRestricted,
    })
    return this.#deepening
  }

  async sendPackfile(
    mode: SideBandMode | undefined,
    serverOptions: readonly string[] = [],
    onSelected?: PackObjectsOptions['onSelected'],
  ): Promise<void> {
    const { session, wants } = this
    const { sideBand, options } = session
    const { depth, filter } = this.request
    const common = [...this.common]
    const upload = { ...session.context, wants, common, depth, filter, serverOptions }
    sideBand.open(mode)
    session.keepAlive()
    await callHook('preUpload', () => options.preUpload?.(upload))
    const statistics = await this.#sendPack(onSelected)
    sideBand.close()
    await attempt("the 'postUpload' hook", () => options.postUpload?.(upload, statistics))
  }

  async #sendPack(onSelected: PackObjectsOptions['onSelected']): Promise<SentPack> {
    const { session } = this
    const { refs, wire, sideBand, options } = session
    const { flags, shallow, filter } = this.request
    const showsProgress = sideBand.hasBands && !flags.includes('no-progress')
    const request: PackRequest = {
      want: this.wants,
      have: this.common,
      shallow,
      deepen: this.#deepening,
      filter,
      patternFiles: this.patternFiles,
      thin: flags.includes('thin-pack'),
      ofsDelta: flags.includes('ofs-delta'),
      listTags: flags.includes('include-tag') ? () => refs.list(['refs/tags/']) : undefined,
      onSelected,
    }
    // What `onSelected` leaves in the pack differs from one request to the next.
    const sendPack = options.cache && !onSelected ? sendCachedPack : sendNewPack
    const statistics = await sendPack(session, request, {
      signal: wire.signal,
      onProgress: showsProgress ? reportProgress((text) => sideBand.progress(text)) : undefined,
      onWait() {
        if (showsProgress) sideBand.progress('Waiting for other fetches to finish.\n')
      },
      async send(data) {
        if (!sideBand.data(data)) await wire.drain()
        await session.yieldIfDue()
      },
    })
    if (showsProgress) sideBand.progress(formatPackTotals(statistics))
    return statistics
  }
}
