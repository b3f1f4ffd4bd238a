// Upload-pack, in protocol version 0, for remotes that run none: bundles and dumb servers. With it
// the ordinary client works on them. See gitprotocol-pack(5), "Fetching Data From a Server".
//
// The messages are read and formatted by protocol/, as in server/upload-pack. That server cannot be
// used here, since it needs a Repository in which to check the wants and find common commits. A
// bundle has one pack, which is sent whatever is wanted. A dumb server's objects can be downloaded
// only once the wants and haves are known.
import { GitError } from '../errors.js'
import { checkLimit } from '../limits.js'
import type { ObjectFormat } from '../object/id.js'
import type { Ref } from '../object/ref.js'
import { formatAck } from '../protocol/acknowledgment.js'
import { AdvertisementFormatter } from '../protocol/advertisement.js'
import { FetchRequestParser, isDeepening, parseHave } from '../protocol/fetch-request.js'
import type { Link } from '../protocol/link.js'
import { PacketReader } from '../protocol/packet-reader.js'
import { checkField, FLUSH, line, lineOrFlush, type Packet, toPacket } from '../protocol/packet.js'
import { Band, formatBand } from '../protocol/side-band.js'
import type { Repository } from '../store/repository.js'
import { ignore } from '../util/callbacks.js'
import { TimeSlicer } from '../util/time-slicer.js'
import type { ConnectRequest } from './options.js'

/** The result of the negotiation. */
export interface PackRequest {
  wants: readonly string[]
  includeTag: boolean
  /** Complete only if there is no `repository`. */
  haves: ReadonlySet<string>
  /** The client's repository, if the caller supplied it. */
  repository?: Repository
  /** Sends a line of progress, unless the client requested `no-progress`. */
  progress(text: string): void
}

/** What differs between a bundle and a dumb server. */
export interface ObjectSource {
  /** For messages: "a bundle". */
  kind: string
  /** Absent if the source has no id from which to infer it. */
  objectFormat?: ObjectFormat
  refs: readonly Ref[]
  pack(request: PackRequest): AsyncIterable<Buffer>
}

const SIDE_BAND = 'side-band-64k'

// `shallow` lets a shallow repository fetch, and lets a request to deepen get a specific error.
const capabilities = [
  SIDE_BAND,
  'ofs-delta',
  'thin-pack',
  'include-tag',
  'no-progress',
  'shallow',
  'allow-reachable-sha1-in-want',
]

/** Reads the client's packets through the link, which traces them and tracks whose turn it is. */
class ClientReader extends PacketReader {
  constructor(private readonly link: Link) {
    super(link.wire.limits, link.wire.signal)
  }

  override async wait(): Promise<void> {
    if (this.peek()) return
    const packet = await this.link.nextPacket()
    if (packet) this.enqueue(packet, null, ignore)
    else this.close()
  }
}

export function refusePush(kind: string, { service }: Pick<ConnectRequest, 'service'>): void {
  if (service === 'git-upload-pack') return
  throw new GitError('UNSUPPORTED', `cannot push to ${kind}; push over ssh or smart HTTP instead`)
}

/** Serves one fetch from `source`. */
export async function emulateUploadPack(
  link: Link,
  { options }: Pick<ConnectRequest, 'options'>,
  source: ObjectSource,
): Promise<void> {
  const { objectFormat } = source
  const slicer = new TimeSlicer(link.wire.signal)
  const send = async (items: Iterable<Packet | string>): Promise<void> => {
    for (const item of items) if (!link.deliver(toPacket(item))) await link.drain()
    if (slicer.due) await slicer.yield()
    link.idle.touch()
  }

  const formatter = new AdvertisementFormatter({ capabilities, objectFormat })
  for (const ref of source.refs) {
    checkField('a ref name', ref.name)
    await send(formatter.ref(ref))
  }
  await send(objectFormat ? formatter.end() : [FLUSH])

  const client = new ClientReader(link)
  if (!(await client.peekPacket())) return
  const format = objectFormat ?? 'sha1'
  const parser = new FetchRequestParser(false, format, client.limits)
  await client.readSection('the wants', (text): undefined => {
    parser.line(text)
  })
  const { wants, flags } = parser.request
  if (wants.length === 0) return
  if (isDeepening(parser.request)) {
    throw new GitError(
      'UNSUPPORTED',
      `${source.kind} cannot give a shallow history; leave out the depth`,
    )
  }

  const repository = options.repository?.()
  const haves = await negotiate(link, client, format, repository !== undefined)
  const hasBands = flags.includes(SIDE_BAND)
  const progress = (text: string): void => {
    if (hasBands && !flags.includes('no-progress'))
      link.deliver(formatBand({ band: Band.Progress, data: Buffer.from(text) }, SIDE_BAND)[0])
  }
  const includeTag = flags.includes('include-tag')
  for await (const data of source.pack({ wants, includeTag, haves, repository, progress }))
    await send(
      hasBands ? formatBand({ band: Band.Data, data }, SIDE_BAND) : [{ type: 'packfile', data }],
    )
  if (hasBands) await send([FLUSH])
}

/**
 * Returns the haves. Every round gets a NAK, so that the client sends them all. If objects can be
 * looked up in the client's repository instead, the first have gets an ACK, which stops the client.
 */
async function negotiate(
  link: Link,
  client: PacketReader,
  format: ObjectFormat,
  hasRepository: boolean,
): Promise<Set<string>> {
  const haves = new Set<string>()
  const slicer = new TimeSlicer(client.signal)
  let isAcknowledged = false
  for (;;) {
    const text = lineOrFlush(await client.readPacket("'done'"), "'have' or 'done'")
    if (text !== null && text !== 'done') {
      haves.add(parseHave(text, format))
      checkLimit(client.limits, 'haves', haves.size, 'haves')
    } else if (!isAcknowledged) {
      const [id] = haves
      isAcknowledged = hasRepository && haves.size > 0
      link.deliver(line(formatAck(isAcknowledged ? { id } : null)))
    }
    if (text === 'done') break
    if (slicer.due) await slicer.yield()
  }
  // The client's `request-end` is left unread, so the idle timeout must be resumed here.
  link.isLocalTurn = false
  return haves
}
