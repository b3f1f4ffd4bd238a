// Reads a server's side band. See gitprotocol-pack(5), "Packfile Data", and
// gitprotocol-v2(5), "sideband-all".
import { StringDecoder } from 'node:string_decoder'
import { printable } from '../errors.js'
import { PacketReader } from '../protocol/packet-reader.js'
import { throwIfErrorLine, type WirePacket } from '../protocol/packet.js'
import { Band, parseBand } from '../protocol/side-band.js'
import type { Output } from '../util/sub-streams.js'

const JOINED_BYTES = 1024 * 1024
/** Copying a packet of this size costs more than a write of its own. */
const LARGE_PACKET_BYTES = 32 * 1024

/** Gives data to `onData` and progress to `progress`, up to the flush. */
export async function readBands(
  wire: PacketReader,
  what: string,
  progress: Output<string>,
  onData: (data: Buffer) => Promise<void> | undefined,
): Promise<void> {
  const decoder = new StringDecoder()
  for (;;) {
    const packet = await wire.readPacket(what)
    if (packet.type === 'pkt-flush') return
    const { band, data } = parseBand(packet)
    if (band === Band.Data && data.length > 0) await onData(joinArrived(wire, data))
    if (band === Band.Progress) await writeProgress(progress, decoder.write(data))
  }
}

/** Reads the lines of a `sideband-all` response, which are on the data band. */
export class BandLineReader extends PacketReader {
  readonly #decoder = new StringDecoder()

  constructor(
    private readonly wire: PacketReader,
    private readonly progress: Output<string>,
  ) {
    super(wire.limits, wire.signal)
  }

  override async readPacket(expected: string): Promise<WirePacket> {
    for (;;) {
      const packet = await this.wire.readPacket(expected)
      if (packet.type !== 'pkt-line') return packet
      const { band, data } = parseBand(packet)
      if (band === Band.Progress) await writeProgress(this.progress, this.#decoder.write(data))
      // Git sends its keep-alives on the data band even here.
      if (band !== Band.Data || data.length === 0) continue
      throwIfErrorLine(data)
      return { type: 'pkt-line', data }
    }
  }
}

async function writeProgress(progress: Output<string>, text: string): Promise<void> {
  // A carriage return only redraws the line, and progress meters need it.
  if (text) await progress.write(text.split('\r').map(printable).join('\r'))
}

/** Git may cut a pack into packets of 8 KiB, and a write for each costs more than joining them. */
function joinArrived(wire: PacketReader, first: Buffer): Buffer {
  if (first.length >= LARGE_PACKET_BYTES) return first
  const pieces = [first]
  let bytes = first.length
  while (bytes < JOINED_BYTES) {
    const next = wire.peek()
    if (next?.type !== 'pkt-line' || next.data[0] !== Band.Data) break
    wire.take()
    pieces.push(next.data.subarray(1))
    bytes += next.data.length - 1
  }
  return pieces.length > 1 ? Buffer.concat(pieces, bytes) : first
}
