// The second link of a fetch. See gitprotocol-pack(5), "Packfile Negotiation" and "Packfile Data".
import { toGitError } from '../errors.js'
import type { Ref } from '../object/ref.js'
import type { Endpoint, StreamOptions } from '../protocol/endpoint.js'
import type { FetchRequest } from '../protocol/fetch-request.js'
import { type Advertisement, type Packet, unexpected } from '../protocol/packet.js'
import type { PackfileUri } from '../protocol/packfile-uris.js'
import type { ShallowUpdate } from '../protocol/shallow-update.js'
import { clientStreams } from '../protocol/sources.js'
import { attempt } from '../util/callbacks.js'
import { checkOptions, type OptionKinds } from '../util/check-options.js'
import type { Readable } from '../util/classes.js'
import { Output } from '../util/sub-streams.js'
import type { DuplexOf, ReadableOf, TextReadable } from '../util/types.js'
import { awaitAdvertisement } from './advertised.js'
import { readBands } from './bands.js'
import { buildRequest, type FetchPlan } from './fetch-options.js'
import { negotiateV0 } from './fetch-v0.js'
import { negotiateV2, type ResponseSections } from './fetch-v2.js'
import { HaveRounds, type HaveSource } from './have-rounds.js'
import { ClientSession, PACK_READ_AHEAD } from './session.js'
import { checkUnadvertised, resolveWants } from './wants.js'

/** The options of {@link negotiator}. */
export interface NegotiatorOptions extends StreamOptions, FetchPlan {
  /** Called with all refs once they are listed. What it returns overrides these options. */
  plan?(refs: Ref[], server: Advertisement): FetchPlan | Promise<FetchPlan>
  /** @internal Called with each ref. If it returns true, the caller keeps the ref, and `plan` lacks it. */
  takeRef?: (ref: Ref) => boolean
}

/** What {@link negotiator} returns. Its lists are complete before `pack` starts. */
export interface NegotiatorStream extends DuplexOf<Packet>, ShallowUpdate {
  /** The pack's bytes. It ends only once its checksum has verified, and empty if nothing is wanted. */
  readonly pack: ReadableOf<Buffer>
  /** The remote's messages, made harmless for a terminal. */
  readonly progress: TextReadable
  /** The refs that `want` chose. */
  wanted: Ref[]
  /** With `uriProtocols`, the packs to download besides `pack`. This stream only lists them. */
  packfileUris: PackfileUri[]
}

export const planKinds: OptionKinds<FetchPlan> = {
  want: ['list', 'function'],
  have: ['list', 'stream'],
  shallow: 'list',
  deepenNot: 'list',
  uriProtocols: 'list',
}

/**
 * Asks for a pack. It takes what `advertisement()` gives, and gives wants, haves and `done` for the
 * server. It reports the errors of the whole chain.
 *
 * @example
 * const fetching = negotiator({ want: ['refs/heads/main'], have: haves(repo) })
 * socket.pipe(pktLine.decode()).pipe(advertisement()).pipe(fetching).pipe(pktLine.encode()).pipe(socket)
 * fetching.pack.pipe(createWriteStream('main.pack'))
 */
export function negotiator(options: NegotiatorOptions = {}): NegotiatorStream {
  checkOptions(options, planKinds)
  const session = new ClientSession(options)
  const { wire } = session
  const pack = new Output<Buffer>(wire, 'required')
  const progress = new Output<string>(wire, 'lossy')
  const stream: NegotiatorStream = Object.assign(wire.stream, {
    pack: pack.stream,
    progress: progress.stream as unknown as TextReadable,
    wanted: [],
    shallow: [],
    unshallow: [],
    packfileUris: [],
  })
  clientStreams.add(stream)
  watchHaves(wire, options.have)

  wire.start(async () => {
    const { refs, unlisted } = await collectRefs(session, options)
    const { server } = session
    await session.startRequest()
    const plan = await makePlan(session, options, refs)
    const wanted = await resolveWants(plan.want ?? [], refs, server.objectFormat, wire.signal)
    append(stream.wanted, wanted.refs)

    const wantsNothing = wanted.refs.size + wanted.ids.size === 0
    if (!wantsNothing) {
      if (server.version < 2) checkUnadvertised(session.offered, wanted.ids, refs, unlisted)
      const request = buildRequest(session, plan, wanted)
      if (plan.filter !== undefined && request.filter === undefined)
        await progress.write('warning: filtering not recognized by server, ignoring\n')
      const sections = await negotiate(session, request, plan, wanted.named, progress)
      append(stream.shallow, sections.shallow)
      append(stream.unshallow, sections.unshallow)
      append(stream.packfileUris, sections.packfileUris ?? [])
      await readPack(session, request, pack, progress)
    }
    // In version 2 the server waits for another command even after a pack.
    if (wantsNothing || server.version === 2) session.sendFinalFlush()
    pack.end()
    progress.end()
  })
  return stream
}

/** Refs are kept only if something will choose among them, so a listing runs in flat memory. */
async function collectRefs(
  session: ClientSession,
  options: NegotiatorOptions,
): Promise<{ refs: Ref[]; unlisted: Set<string> }> {
  const refs: Ref[] = []
  const unlisted = new Set<string>()
  const keeps = options.want !== undefined || 'plan' in options
  await awaitAdvertisement(session, 'git-upload-pack', (listed, others) => {
    if (!keeps) return
    for (const ref of listed) {
      if (options.takeRef?.(ref)) unlisted.add(ref.hash)
      else refs.push(ref)
    }
    for (const ref of others) unlisted.add(ref.hash)
  })
  return { refs, unlisted }
}

async function makePlan(
  { wire, server }: ClientSession,
  options: NegotiatorOptions,
  refs: Ref[],
): Promise<FetchPlan> {
  const planned = await attempt("the 'plan' function", () => options.plan?.(refs, server))
  const plan: FetchPlan = { ...options, ...planned }
  checkOptions(plan, planKinds)
  watchHaves(wire, planned?.have)
  return plan
}

/** Sends the wants, and haves until the server is ready to send the pack. */
async function negotiate(
  session: ClientSession,
  request: FetchRequest,
  plan: FetchPlan,
  named: Iterable<Ref>,
  progress: Output<string>,
): Promise<ResponseSections> {
  const { wire, server } = session
  const rounds = new HaveRounds(wire, server.objectFormat, plan.have, plan.firstWindow)
  try {
    return await (server.version === 2
      ? negotiateV2(session, request, rounds, named, progress)
      : negotiateV0(session, request, rounds))
  } finally {
    rounds.close()
  }
}

async function readPack(
  { wire, server }: ClientSession,
  request: FetchRequest,
  pack: Output<Buffer>,
  progress: Output<string>,
): Promise<void> {
  // Imported late because node:crypto is slow to load, and a listing does not need it.
  const { PackChecksum } = await import('../protocol/pack-checksum.js')
  const checksum = new PackChecksum(server.objectFormat, wire.limits)
  wire.capacity = PACK_READ_AHEAD
  const onData = (data: Buffer): Promise<void> | undefined => {
    checksum.update(data)
    return pack.write(data)
  }
  const hasBands =
    server.version === 2 || request.flags.some((flag) => flag.startsWith('side-band'))
  if (hasBands) await readBands(wire, 'the rest of the pack', progress, onData)
  else await readUnframed(wire, onData)
  checksum.verify()
}

/** Without a side band, the pack ends with the response. */
async function readUnframed(
  wire: Endpoint,
  onData: (data: Buffer) => Promise<void> | undefined,
): Promise<void> {
  for (;;) {
    const packet = await wire.peekPacket()
    if (!packet || packet.type === 'pkt-end') return
    if (packet.type !== 'packfile') throw unexpected(packet, 'the pack')
    wire.take()
    await onData(packet.data)
  }
}

/** An error of a stream of haves fails the negotiator. The stream is destroyed when that closes. */
function watchHaves(wire: Endpoint, have: HaveSource | undefined): void {
  if (!have || !('pipe' in have)) return
  const stream = have as Readable
  stream.on('error', (error) => {
    // We leave the stream unfinished once the server is ready, which is no failure.
    if (error.name !== 'AbortError')
      wire.destroy(toGitError(error, 'CALLBACK_FAILED', 'the have source failed'))
  })
  wire.stream.once('close', () => stream.destroy())
}

/** `push(...items)` would overflow the stack on a long list. */
function append<Item>(list: Item[], items: Iterable<Item>): void {
  for (const item of items) list.push(item)
}
