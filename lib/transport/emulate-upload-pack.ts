// Bundles and plain files run no upload-pack. This plays its part, in protocol version 0, so that
// the ordinary client works on them.
import { GitError } from '../errors.js'
import { checkLimit } from '../limits.js'
import type { ObjectFormat } from '../object/id.js'
import type { Ref } from '../object/ref.js'
import { formatAck } from '../protocol/acknowledgment.js'
import { AdvertisementFormatter } from '../protocol/advertisement.js'
import { FetchRequestParser, isDeepening, parseHave } from '../protocol/fetch-request.js'
import type { Link } from '../protocol/link.js'
import { FLUSH, hungUp, line, type Packet, textOf } from '../protocol/packet.js'
import { formatBand } from '../protocol/side-band.js'
import type { Repository } from '../store/repository.js'
import { TimeSlicer } from '../util/time-slicer.js'
import type { ConnectRequest } from './options.js'

/** A client's wishes, and what it holds. */
export interface PackRequest {
  wants: readonly string[]
  includeTag: boolean
  /** All of them, unless there is a `repository` to ask instead. */
  haves: ReadonlySet<string>
  repository?: Repository
  /** Shows a line of progress, unless the client asked for quiet. */
  report(text: string): void
}

export interface ObjectSource {
  /** Such as "a bundle". */
  kind: string
  /** Absent if there is no id to tell it by. */
  objectFormat?: ObjectFormat
  refs: readonly Ref[]
  pack(order: PackRequest): AsyncIterable<Buffer>
}

// `shallow` lets a shallow repository fetch, and lets us say why no other can be made.
const capabilities = [
  'side-band-64k',
  'ofs-delta',
  'thin-pack',
  'include-tag',
  'no-progress',
  'shallow',
  'allow-reachable-sha1-in-want',
]

export function refusePush(kind: string, { service }: Pick<ConnectRequest, 'service'>): void {
  if (service === 'git-upload-pack') return
  throw new GitError('UNSUPPORTED', `cannot push to ${kind}; push over ssh or smart HTTP instead`)
}

export async function emulateUploadPack(
  link: Link,
  { options }: Pick<ConnectRequest, 'options'>,
  stock: ObjectSource,
): Promise<void> {
  const { objectFormat } = stock
  const slicer = new TimeSlicer(link.wire.signal)
  const send = async (packets: readonly Packet[]): Promise<void> => {
    for (const packet of packets) if (!link.deliver(packet)) await link.drain()
    if (slicer.due) await slicer.yield()
    link.idle.touch()
  }

  const formatter = new AdvertisementFormatter({ capabilities, objectFormat })
  for (const ref of stock.refs) await send(formatter.ref(ref))
  await send(objectFormat ? formatter.end() : [FLUSH])

  const parser = new FetchRequestParser(false, objectFormat ?? 'sha1', link.wire.limits)
  for (let text; (text = await nextLine(link));) parser.line(text)
  const { wants, flags } = parser.request
  if (wants.length === 0) return
  if (isDeepening(parser.request)) {
    throw new GitError(
      'UNSUPPORTED',
      `${stock.kind} cannot give a shallow history; leave out the depth`,
    )
  }

  const repository = options.repository?.()
  const haves = await hearHaves(link, objectFormat ?? 'sha1', repository !== undefined)
  const hasBands = flags.includes('side-band-64k')
  const report = (text: string): void => {
    if (hasBands && !flags.includes('no-progress'))
      link.deliver(formatBand({ band: 2, data: Buffer.from(text) }, 'side-band-64k')[0])
  }
  const includeTag = flags.includes('include-tag')
  for await (const data of stock.pack({ wants, includeTag, haves, repository, report }))
    await send(
      hasBands ? formatBand({ band: 1, data }, 'side-band-64k') : [{ type: 'packfile', data }],
    )
  if (hasBands) await send([FLUSH])
}

/** With a repository to look in, the first have is acknowledged, which ends the negotiation. */
async function hearHaves(
  link: Link,
  format: ObjectFormat,
  needsNone: boolean,
): Promise<Set<string>> {
  const haves = new Set<string>()
  const slicer = new TimeSlicer(link.wire.signal)
  for (let isAcknowledged = false; ;) {
    const text = await nextLine(link)
    if (text === undefined) throw hungUp("'done'")
    if (text !== null && text !== 'done') {
      checkLimit(link.wire.limits, 'haves', haves.add(parseHave(text, format)).size, 'haves')
    } else if (!isAcknowledged) {
      const [id] = haves
      isAcknowledged = needsNone && haves.size > 0
      link.deliver(line(formatAck(isAcknowledged ? { id } : null)))
    }
    if (text === 'done') break
    if (slicer.due) await slicer.yield()
  }
  // The client's `request-end` is left unread, but its turn is over.
  link.isLocalTurn = false
  return haves
}

/** Null for a flush, and undefined once the client has no more to say. */
async function nextLine(link: Link): Promise<string | null | undefined> {
  for (let packet; (packet = await link.nextPacket());) {
    if (packet.type === 'pkt-line') return textOf(packet.data)
    if (packet.type === 'pkt-flush') return null
  }
  return undefined
}
