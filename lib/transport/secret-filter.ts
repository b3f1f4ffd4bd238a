// See gitprotocol-pack(5), "Packfile Data" and "Report Status".
import { isWirePacket, MAX_PAYLOAD, type Packet, type Service } from '../protocol/packet.js'
import { formatPacket, PacketParser } from '../protocol/pkt-line.js'
import { Band, formatBand } from '../protocol/side-band.js'
import type { Secrets } from './secrets.js'

/** Lines of ids, ref names and keywords. They must stay exact, even where one equals a secret. */
const DATA_LINES = [
  /^((ACK|shallow|unshallow) )?[0-9a-f]{40}/,
  /^(version \d|NAK|ready|acknowledgments|shallow-info|wanted-refs|packfile(-uris)?|unpack ok)\n?$/,
  /^(# service|ls-refs|fetch|server-option|object-format)(=|\n?$)/,
  /^(unborn HEAD|ok refs\/|option (refname|old-oid|new-oid|forced-update))/,
]
/** The start of a line that ends in free text. */
const LABEL = /^(ERR |unpack |ng [^ ]* )/

/** Hides secrets in the free text of a server's packets: errors, progress and a push's report. */
export class SecretFilter {
  /** An unfinished line of progress, which ends in what may be the start of a secret. */
  #pending: Buffer = Buffer.alloc(0)
  /** Whether the data band now has a pack. With `sideband-all` it has lines until then. */
  #isInPack = false
  readonly #report: Buffer[] = []
  readonly #reportParser = new PacketParser((packet) => {
    this.#report.push(...formatPacket(this.#hideInLine(packet)))
  })

  constructor(
    private readonly secrets: Secrets,
    private readonly service: Service,
  ) {}

  /** Returns the packets to deliver in place of this one. There is always at least one. */
  filter(packet: Packet): Packet[] {
    if (this.secrets.isEmpty || !isWirePacket(packet)) return [packet]
    if (packet.type === 'pkt-line' && packet.data[0] === Band.Progress)
      return this.#hideInProgress(packet.data.subarray(1))
    if (packet.type === 'pkt-line' && packet.data[0] === Band.Data)
      return this.service === 'git-receive-pack'
        ? this.#hideInReport(packet.data)
        : [this.#hideBeforePack(packet)]
    if (packet.type === 'pkt-flush') this.#isInPack = false
    const rest = this.#pending.length > 0 ? this.#release(this.#pending.length) : []
    return [...rest, this.#hideInLine(packet)]
  }

  /** Git relays a hook's output in pieces of 128 bytes, so a secret may span packets. */
  #hideInProgress(data: Buffer): Packet[] {
    const text = Buffer.concat([this.#pending, data])
    const lineStart = Math.max(text.lastIndexOf('\n'), text.lastIndexOf('\r')) + 1
    const line = text.subarray(lineStart)
    const mustWait = line.length <= MAX_PAYLOAD && this.secrets.endsMidSecret(line)
    this.#pending = text
    return this.#release(mustWait ? lineStart : text.length)
  }

  #release(length: number): Packet[] {
    const data = this.secrets.hideBytes(this.#pending.subarray(0, length))
    this.#pending = this.#pending.subarray(length)
    return formatBand({ band: Band.Progress, data }, 'side-band-64k')
  }

  /** The report is pkt-lines inside band 1, split anywhere. */
  #hideInReport(payload: Buffer): Packet[] {
    this.#reportParser.write(payload.subarray(1))
    const data = Buffer.concat(this.#report.splice(0))
    return formatBand({ band: Band.Data, data }, 'side-band-64k')
  }

  #hideBeforePack(packet: Packet & { data: Buffer }): Packet {
    const { data } = packet
    // A first packet may be shorter than the signature, and an empty one is a keep-alive.
    this.#isInPack ||= data.length > 1 && 'PACK'.startsWith(data.toString('latin1', 1, 5))
    return this.#isInPack ? packet : this.#hideInLine(packet, 1)
  }

  /** The line starts at `offset`, after the number of any band. */
  #hideInLine(packet: Packet, offset = 0): Packet {
    if (packet.type !== 'pkt-line') return packet
    const text = packet.data.toString('latin1', offset)
    if (DATA_LINES.some((pattern) => pattern.test(text))) return packet
    const start = offset + (LABEL.exec(text)?.[0].length ?? 0)
    const hidden = this.secrets.hideBytes(packet.data.subarray(start))
    const data = Buffer.concat([packet.data.subarray(0, start), hidden])
    return { ...packet, data: data.subarray(0, MAX_PAYLOAD) }
  }
}
