import { checkOptions, type OptionKinds } from '../arguments.js'
import { GitError, toGitError } from '../errors.js'
import type { Ref } from '../object/ref.js'
import { attempt } from '../stream/callbacks.js'
import type { Duplex, Readable } from '../stream/classes.js'
import { Outlet } from '../stream/sub-streams.js'
import type { Advertisement } from '../wire/advertisement.js'
import type { FetchRequest } from '../wire/fetch-request.js'
import { PackChecksum } from '../wire/pack-checksum.js'
import { checkField, unexpected } from '../wire/packet.js'
import type { ShallowUpdate } from '../wire/shallow-update.js'
import { buildRequest, type FetchPackOptions, type FetchPlan } from './fetch-options.js'
import { negotiateV0 } from './fetch-v0.js'
import { CommandsV2 } from './fetch-v2.js'
import { type HaveSource, Negotiator } from './negotiator.js'
import { Session } from './session.js'
import { prefixesFor, prefixMatcher, resolveWants } from './wants.js'

/** `wanted`, `shallow` and `unshallow` are complete before the first byte of `pack`. */
export interface FetchPackStream extends Duplex, ShallowUpdate {
  /** The remote's refs, as `Ref` objects. */
  readonly refs: Readable
  /** The pack's bytes. It ends only once its checksum has verified, and empty if nothing is wanted. */
  readonly pack: Readable
  /** The remote's messages, made harmless for a terminal. */
  readonly progress: Readable
  /** Complete by the time that `refs` ends. */
  readonly server: Advertisement
  /** The refs that `want` chose. */
  wanted: Ref[]
}

const planKinds: OptionKinds<FetchPlan> = {
  want: ['list', 'function'],
  have: ['list', 'stream'],
  shallow: 'list',
  deepenNot: 'list',
}

/** The client end of a fetch: pipe it to a transport and back. */
export function fetchPack(options: FetchPackOptions = {}): FetchPackStream {
  checkOptions(options, { ...planKinds, prefixes: 'list', serverOptions: 'list' })
  const session = new Session(options)
  const { wire, server } = session
  const pack = new Outlet<Buffer>(wire, { highWaterMark: 256 * 1024, unread: 'wait' })
  const client: FetchPackStream = Object.assign(wire.stream, {
    refs: session.refs.stream,
    pack: pack.stream,
    progress: session.progress.stream,
    server,
    wanted: [],
    shallow: [],
    unshallow: [],
  })
  adopt(client, options.have)

  wire.start(async () => {
    const { refs, unlisted, commands } = await listRefs(session, options)
    await session.startRequest()
    const planned = await attempt("the 'plan' function", () => options.plan?.(refs, server))
    const plan: FetchPlan = { ...options, ...planned }
    checkOptions(plan, planKinds)
    adopt(client, planned?.have)
    const wanted = await resolveWants(plan.want ?? [], refs, server.objectFormat, wire.signal)
    client.wanted = [...wanted.refs]

    if (wanted.refs.size + wanted.ids.size === 0) {
      session.decline()
    } else {
      if (!commands) checkUnadvertised(session, wanted.ids, refs, unlisted)
      const request = buildRequest(session, plan, wanted)
      if (plan.filter !== undefined && request.filter === undefined)
        await session.progress.write('warning: filtering not recognized by server, ignoring\n')
      const negotiator = new Negotiator(wire, server.objectFormat, plan.have, plan.firstWindow)
      try {
        const update = commands
          ? commands.negotiate(request, negotiator, wanted.named)
          : negotiateV0(session, request, negotiator)
        Object.assign(client, await update)
      } finally {
        negotiator.close()
      }
      await receivePack(session, request, pack)
      if (commands) session.decline()
    }
    pack.end()
    session.progress.end()
  })
  return client
}

/** Refs are kept only if something will choose among them, so a listing runs in flat memory. */
async function listRefs(
  session: Session,
  options: FetchPackOptions,
): Promise<{ refs: Ref[]; unlisted: Set<string>; commands?: CommandsV2 }> {
  const { want, prefixes = [], serverOptions = [], version = 2 } = options
  const refs: Ref[] = []
  const isListed = prefixMatcher(prefixes)
  const unlisted = new Set<string>()
  const keeps = want !== undefined || 'plan' in options
  const onRef = (ref: Ref): Promise<void> | undefined => {
    if (!isListed(ref.name)) {
      if (keeps) unlisted.add(ref.hash)
      return undefined
    }
    if (keeps) refs.push(ref)
    return session.refs.write(ref)
  }

  await session.open('git-upload-pack', version, onRef)
  if (serverOptions.length > 0)
    session.offered.require('server-option', 'server options, which need protocol version 2')
  let commands: CommandsV2 | undefined
  if (session.server.version === 2) {
    const lines = serverOptions.map(
      (option) => `server-option=${checkField('a server option', option)}`,
    )
    commands = new CommandsV2(session, [...session.introduction, ...lines])
    const isPredictable = typeof want === 'object' && !options.prefixes && !('plan' in options)
    await commands.listRefs(isPredictable ? prefixesFor(want, options.includeTag) : prefixes, onRef)
  }
  session.refs.end()
  return { refs, unlisted, commands }
}

/** Before version 2, a server takes only the ids that it advertised unless it says otherwise. */
function checkUnadvertised(
  { offered }: Session,
  ids: ReadonlySet<string>,
  refs: readonly Ref[],
  unlisted: ReadonlySet<string>,
): void {
  if (
    ids.size === 0 ||
    offered.has('allow-tip-sha1-in-want') ||
    offered.has('allow-reachable-sha1-in-want')
  )
    return
  const advertised = new Set(refs.map((ref) => ref.hash))
  const id = [...ids].find((wanted) => !advertised.has(wanted) && !unlisted.has(wanted))
  if (!id) return
  throw new GitError(
    'UNSUPPORTED',
    `the server does not allow a request for unadvertised object ${id}; ask for a ref, or use protocol version 2`,
  )
}

async function receivePack(
  session: Session,
  request: FetchRequest,
  pack: Outlet<Buffer>,
): Promise<void> {
  const { wire, server } = session
  const checksum = new PackChecksum(server.objectFormat, wire.limits)
  const onData = (data: Buffer): Promise<void> | undefined => {
    checksum.update(data)
    return pack.write(data)
  }
  if (server.version === 2 || request.flags.some((flag) => flag.startsWith('side-band'))) {
    await session.readBands('the rest of the pack', onData)
  } else {
    // An unframed pack ends with the response.
    for (let packet; (packet = await wire.peekPacket()) && packet.type !== 'pkt-end'; wire.take()) {
      if (packet.type !== 'packfile') throw unexpected(packet, 'the pack')
      await onData(packet.data)
    }
  }
  checksum.verify()
}

/** A stream of haves fails with the client, and is released with it, read or not. */
function adopt(client: Duplex, have: HaveSource | undefined): void {
  if (!have || !('pipe' in have)) return
  const stream = have as Readable
  stream.on('error', (error) => {
    // Leaving the stream unfinished, once the server has heard enough, is no failure.
    if (error.name !== 'AbortError')
      client.destroy(toGitError(error, 'CALLBACK_FAILED', 'the have source failed'))
  })
  client.once('close', () => stream.destroy())
}
