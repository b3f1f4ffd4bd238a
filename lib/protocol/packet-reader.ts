import { checkLimit, type Limits } from '../limits.js'
import { Reader } from '../util/reader.js'
import { stringMemorySize } from '../util/text.js'
import {
  FRAMING_BYTES,
  hungUp,
  isWirePacket,
  type Packet,
  textOf,
  throwIfErrorLine,
  unexpected,
  type WirePacket,
} from './packet.js'

const CAPACITY = 256 * 1024
/** About what a packet costs in memory, besides its data. */
const PACKET_BYTES = 64

const sizeOf = ({ data }: Packet): number =>
  PACKET_BYTES + (ArrayBuffer.isView(data) ? data.length : 0)

/** Reads packets as the grammar reads: by lines and sections. `ERR` lines and failures are thrown. */
export class PacketReader extends Reader<Packet> {
  /** Whether each request stands alone, as over HTTP. Known once a packet has been read. */
  stateless = false

  constructor(
    readonly limits: Limits,
    readonly signal: AbortSignal,
  ) {
    super({ signal, sizeOf, capacity: CAPACITY })
  }

  /** The next packet from the wire, left in place. Null if the other end has hung up. */
  async peekPacket(): Promise<WirePacket | null> {
    for (;;) {
      await this.wait()
      const packet = this.peek()
      if (!packet || packet.type === 'close') return null
      if (isWirePacket(packet)) {
        if (packet.type === 'pkt-line') throwIfErrorLine(packet.data)
        return packet
      }
      if (packet.type === 'failure') throw packet.data
      if (packet.type === 'opened') this.stateless = packet.data.stateless
      this.take()
    }
  }

  /** The next packet from the wire. `expected` says what is missing if there is none. */
  async readPacket(expected: string): Promise<WirePacket> {
    const packet = await this.peekPacket()
    if (!packet || packet.type === 'pkt-end') throw hungUp(expected)
    this.take()
    return packet
  }

  async readLine(expected: string): Promise<string> {
    const packet = await this.readPacket(expected)
    if (packet.type !== 'pkt-line') throw unexpected(packet, expected)
    return textOf(packet.data)
  }

  /** Reads lines up to a flush or a delimiter, and returns which it was. */
  async readSection(
    what: string,
    onLine: (text: string) => Promise<void> | undefined,
  ): Promise<'pkt-flush' | 'pkt-delim'> {
    const counted = `bytes in ${what}`
    let bytes = 0
    for (;;) {
      const packet = this.#takeLine() ?? (await this.readPacket(what))
      if (packet.type === 'pkt-flush' || packet.type === 'pkt-delim') return packet.type
      if (packet.type !== 'pkt-line') throw unexpected(packet, what)
      throwIfErrorLine(packet.data)
      const text = textOf(packet.data)
      bytes += stringMemorySize(text) + FRAMING_BYTES
      checkLimit(this.limits, 'messageBytes', bytes, counted)
      const waiting = onLine(text)
      if (waiting) await waiting
    }
  }

  /** Saves a promise for each line that has arrived already. */
  #takeLine(): WirePacket | undefined {
    const packet = this.peek()
    if (packet?.type !== 'pkt-line') return undefined
    this.take()
    return packet
  }
}
