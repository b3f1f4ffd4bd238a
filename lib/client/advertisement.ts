// The first link of a fetch or a push. See gitprotocol-pack(5), "Reference Discovery", and
// gitprotocol-v2(5), "ls-refs".
import { GitError } from '../errors.js'
import type { ObjectFormat } from '../object/id.js'
import { prefixMatcher, type Ref } from '../object/ref.js'
import {
  ADVERTISEMENT,
  AdvertisementParser,
  decodeAdvertisement,
  encodeAdvertisement,
} from '../protocol/advertisement.js'
import { formatCommandRequest } from '../protocol/command-request.js'
import type { Endpoint, StreamOptions } from '../protocol/endpoint.js'
import { formatLsRefs, REF_LIST, RefListParser } from '../protocol/ls-refs.js'
import {
  type Advertisement,
  checkField,
  checkVersion,
  type Packet,
  type ProtocolVersion,
  type Service,
  unexpected,
} from '../protocol/packet.js'
import { ignore } from '../util/callbacks.js'
import { checkOptions } from '../util/check-options.js'
import { Output } from '../util/sub-streams.js'
import type { DuplexOf, ReadableOf } from '../util/types.js'
import { ClientSession, PACK_READ_AHEAD } from './session.js'

/** Refs in one `refs` packet. */
const BATCH = 512

/** What every client takes. */
export interface ClientOptions extends StreamOptions {
  /** The protocol version to ask for. The server may answer in an older one. */
  version?: ProtocolVersion
  /** Fail unless the remote uses this hash function. */
  objectFormat?: ObjectFormat
}

/** The options of {@link advertisement}. */
export interface AdvertisementOptions extends ClientOptions {
  /** List only the refs that start with one of these. */
  prefixes?: readonly string[]
  /** Strings for the server, sent with each request. They need protocol version 2. */
  serverOptions?: readonly string[]
  /** @internal Prefixes that only save work: other refs are listed if the server sends them. */
  prefixHints?: readonly string[]
  /** @internal In version 2, lists no refs. The wants must then be ids. */
  skipsLsRefs?: boolean
  /** @internal Set by `sendPack`. In a chain made by hand, the next link corrects the `open` packet. */
  service?: Service
}

/** What {@link advertisement} returns. */
export interface AdvertisementStream extends DuplexOf<Packet> {
  /** The remote's refs. */
  readonly refs: ReadableOf<Ref>
  /** Complete by the time that `refs` ends. */
  readonly server: Advertisement
}

/**
 * Reads a server's refs, in any protocol version. It takes the server's packets, and gives what it
 * learned and then the packets that follow: pipe it into a `negotiator` or a `commands`. In version
 * 2 its `ls-refs` request goes down the same pipe.
 *
 * @example
 * const listing = advertisement({ prefixes: ['refs/heads/'] })
 * socket.pipe(pktLine.decode()).pipe(listing).pipe(negotiator()).pipe(pktLine.encode()).pipe(socket)
 * for await (const ref of listing.refs) console.log(ref.name)
 */
export function advertisement(options: AdvertisementOptions = {}): AdvertisementStream {
  checkOptions(options, { prefixes: 'list', serverOptions: 'list' })
  checkVersion(options.version)
  const session = new ClientSession(options)
  const { wire } = session
  const refs = new Output<Ref>(wire, 'list')
  const parser = new AdvertisementParser(wire.limits)
  const server = parser.result
  session.server = server
  // Once there is a next link, that one reports the errors.
  wire.stream.once('resume', () => wire.stream.on('error', ignore))

  wire.start(async () => {
    const { service = 'git-upload-pack', version = 2, prefixes = [] } = options
    const batch = new RefBatch(wire, refs, prefixes)
    wire.push({ type: 'open', data: { service, version } })
    await readAdvertisement(wire, parser, batch)
    // A bare flush, from an empty repository, does not name a format.
    if (server.capabilities.length === 0 && !parser.end())
      server.objectFormat = options.objectFormat ?? server.objectFormat
    checkServer(session, options)
    if (server.version === 2 && !options.skipsLsRefs)
      await listRefs(session, options.prefixHints ?? prefixes, batch)
    await batch.flush()
    refs.end()

    const { serverOptions } = session
    wire.push({ type: 'advertised', data: { server, stateless: wire.stateless, serverOptions } })
    await passOn(wire)
  })
  return Object.assign(wire.stream, { refs: refs.stream, server })
}

/** Packets to refs, up to the flush. `server` has the rest of the advertisement. */
advertisement.decode = decodeAdvertisement
/** Refs to packets. */
advertisement.encode = encodeAdvertisement

/** Reads the server's first message: its refs, or in version 2 only its capabilities. */
async function readAdvertisement(
  wire: Endpoint,
  parser: AdvertisementParser,
  batch: RefBatch,
): Promise<void> {
  const first = await wire.peekPacket()
  if (!first || first.type === 'pkt-end') {
    throw new GitError(
      'CONNECTION_CLOSED',
      'the remote hung up with an empty answer; check that the repository exists and that you may use it',
    )
  }
  // A `# service=` header ends with a flush of its own, which does not end the advertisement.
  do {
    const end = await wire.readSection(ADVERTISEMENT, (text) => batch.add(parser.line(text)))
    if (end !== 'pkt-flush') throw unexpected(end, ADVERTISEMENT)
  } while (!parser.flush())
  await batch.add(parser.end())
}

/** Throws unless the server can do what the options ask. */
function checkServer(session: ClientSession, options: AdvertisementOptions): void {
  const { server } = session
  const { objectFormat = server.objectFormat, serverOptions = [] } = options
  if (options.service === 'git-receive-pack' && server.version === 2)
    throw unexpected('version 2', 'version 0 or 1 for a push')
  if (objectFormat !== server.objectFormat) {
    throw new GitError(
      'UNSUPPORTED',
      `the remote uses ${server.objectFormat} ids, but this side uses ${objectFormat}; both must use the same object format`,
    )
  }
  if (serverOptions.length > 0)
    session.offered.require('server-option', 'server options, which need protocol version 2')
  session.serverOptions = serverOptions.map((option) => checkField('a server option', option))
}

async function listRefs(
  session: ClientSession,
  wanted: readonly string[],
  batch: RefBatch,
): Promise<void> {
  const { wire, server, offered } = session
  offered.require('ls-refs', 'listing refs')
  // Prefixes only save work, and a server may refuse too many.
  const prefixes = wanted.length < wire.limits.refPrefixes ? wanted : []
  const unborn = offered.features('ls-refs').has('unborn')
  const args = formatLsRefs({ prefixes, peel: true, symrefs: true, unborn })
  await session.request(formatCommandRequest('ls-refs', session.commandCapabilities, args))

  const parser = new RefListParser(server, wire.limits)
  const end = await wire.readSection(REF_LIST, (text) => batch.add(parser.line(text)))
  if (end !== 'pkt-flush') throw unexpected(end, 'a flush after the refs')
}

/** Passes on every further packet. From here the next link enforces the timeout. */
async function passOn(wire: Endpoint): Promise<void> {
  wire.idle.stop()
  wire.passesFailures = true
  wire.capacity = PACK_READ_AHEAD
  for (;;) {
    const packet = wire.take() ?? (await wire.read())
    if (!packet) return
    if (!wire.push(packet)) await wire.drain()
  }
}

/** Collects the refs that arrive together, and gives them to `refs` and to the next link. */
class RefBatch {
  #listed: Ref[] = []
  #unlisted: Ref[] = []
  readonly #isListed: (name: string) => boolean

  constructor(
    private readonly wire: Endpoint,
    private readonly refs: Output<Ref>,
    prefixes: readonly string[],
  ) {
    this.#isListed = prefixMatcher(prefixes)
  }

  add(ref: Ref | undefined): Promise<void> | undefined {
    if (ref && this.#isListed(ref.name)) this.#listed.push(ref)
    else if (ref) this.#unlisted.push(ref)
    const isFull = this.#listed.length + this.#unlisted.length >= BATCH
    return isFull || !this.wire.peek() ? this.flush() : undefined
  }

  async flush(): Promise<void> {
    const { wire } = this
    const [listed, unlisted] = [this.#listed.splice(0), this.#unlisted.splice(0)]
    if (listed.length + unlisted.length === 0) return
    const drained = this.refs.write(...listed)
    // `paused` suspends the next link's timeout while the reader of `refs` is slow.
    const hasRoom = wire.push({ type: 'refs', data: { listed, unlisted, paused: !!drained } })
    if (drained) {
      await drained
      wire.push({ type: 'refs', data: { listed: [], unlisted: [], paused: false } })
    }
    // With no next link, `refs` is all that the user reads.
    if (!hasRoom && wire.stream.readableFlowing !== null) await wire.drain()
  }
}
